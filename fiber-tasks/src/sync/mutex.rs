//! A lock that may be held while blocking.

use std::cell::{Cell, RefCell, RefMut};
use std::fmt;
use std::ops::DerefMut;
use std::time::Instant;

use crate::TimedOut;
use crate::blocking::{Reason, WaitQueue, consume_budget};

/// A mutual exclusion lock, which a task may hold while it blocks or yields.
///
/// Unlocking hands the lock to the task that has waited longest. There is no poisoning.
///
/// ```
/// use fiber_tasks::{run, scope, sync::Mutex, yield_now};
///
/// let counter = Mutex::new(0);
/// let add_one = || {
///     let mut count = counter.lock();
///     let seen = *count;
///     yield_now();
///     *count = seen + 1;
/// };
/// run(|| scope(|s| _ = (s.spawn(add_one), s.spawn(add_one))));
/// assert_eq!(counter.into_inner(), 2);
/// ```
pub struct Mutex<T: ?Sized> {
    lock: Lock,
    value: RefCell<T>,
}

struct Lock {
    held: Cell<bool>,
    waiters: WaitQueue,
}

impl<T> Mutex<T> {
    /// An unlocked mutex.
    pub const fn new(value: T) -> Self {
        Self {
            lock: Lock { held: Cell::new(false), waiters: WaitQueue::new() },
            value: RefCell::new(value),
        }
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        (!self.lock.held.replace(true)).then(|| self.guard())
    }

    #[track_caller]
    fn lock_until(&self, deadline: Option<Instant>) -> Result<MutexGuard<'_, T>, TimedOut> {
        consume_budget();
        if self.lock.held.replace(true) {
            self.lock.waiters.wait((), Reason::Mutex, deadline).map_err(|()| TimedOut)?;
        }
        Ok(self.guard())
    }

    fn guard(&self) -> MutexGuard<'_, T> {
        MutexGuard { value: self.value.borrow_mut(), mutex: self }
    }
}

mutex_methods!();

impl<T: ?Sized + fmt::Debug> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mutex")
            .field("value", &self.value.try_borrow().ok())
            .finish_non_exhaustive()
    }
}

/// Holds a [`Mutex`] until it is dropped.
#[must_use = "the mutex is unlocked at once if this is not kept"]
pub struct MutexGuard<'a, T: ?Sized> {
    value: RefMut<'a, T>,
    pub(super) mutex: &'a Mutex<T>,
}

impl<T: ?Sized> Drop for MutexGuard<'_, T> {
    fn drop(&mut self) {
        let lock = &self.mutex.lock;
        // If a task is waiting, the lock stays held and now belongs to that task.
        lock.held.set(lock.waiters.notify_one().is_some());
    }
}

impl<T: ?Sized> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl_deref_and_fmt!(MutexGuard);
