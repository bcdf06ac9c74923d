//! A lock that may be held while blocking.

use std::cell::{Cell, RefCell, RefMut};
use std::fmt;
use std::ops::DerefMut;
use std::time::{Duration, Instant};

use crate::TimedOut;
use crate::blocking::{Reason, WaitQueue, deadline_after, spend};

/// Gives one task at a time a value, which it may keep while it blocks or yields.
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

    /// Unwraps the value.
    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Blocks until the lock is this task's.
    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.lock_until(None).expect("there is no deadline")
    }

    /// As [`lock`](Self::lock), for at most `timeout`.
    ///
    /// # Errors
    ///
    /// If `timeout` passes first.
    #[track_caller]
    pub fn lock_timeout(&self, timeout: Duration) -> Result<MutexGuard<'_, T>, TimedOut> {
        self.lock_until(deadline_after(timeout))
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        (!self.lock.held.replace(true)).then(|| self.guard())
    }

    /// The value, with no need to lock.
    pub fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    #[track_caller]
    fn lock_until(&self, deadline: Option<Instant>) -> Result<MutexGuard<'_, T>, TimedOut> {
        spend();
        if self.lock.held.replace(true) {
            self.lock.waiters.wait((), Reason::Mutex, deadline).map_err(|()| TimedOut)?;
        }
        Ok(self.guard())
    }

    fn guard(&self) -> MutexGuard<'_, T> {
        MutexGuard { value: self.value.borrow_mut(), mutex: self }
    }
}

impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for Mutex<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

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
        lock.held.set(lock.waiters.notify_one().is_some());
    }
}

impl<T: ?Sized> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

stands_for_its_value!(MutexGuard);
