//! A lock for many readers or one writer.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::fmt;
use std::ops::DerefMut;
use std::time::Instant;

use crate::blocking::{Reason, TimedOut, WaitQueue, consume_budget};

/// A lock for any number of readers or one writer, which a task may hold while it blocks or yields.
///
/// Tasks are served in order, so a waiting writer holds up later readers. A task that takes a
/// second read lock while it holds one can therefore deadlock. There is no poisoning.
///
/// ```
/// let lock = fiber_tasks::sync::RwLock::new(1);
/// let readers = (lock.read(), lock.read());
/// assert!(lock.try_write().is_none());
/// drop(readers);
/// *lock.write() += 1;
/// assert_eq!(lock.into_inner(), 2);
/// ```
pub struct RwLock<T: ?Sized> {
    lock: Lock,
    value: RefCell<T>,
}

/// The lock is a semaphore with `ALL` permits. A reader takes one, and a writer all of them.
const ONE: usize = 1;
const ALL: usize = usize::MAX;

struct Lock {
    free: Cell<usize>,
    /// Each waiter's item is the number of permits that it needs.
    waiters: WaitQueue<usize>,
}

/// A number of a lock's permits. Dropping this gives them back, and admits the waiters for which
/// there are then enough.
struct HeldPermits<'a>(&'a Lock, usize);

impl Lock {
    fn try_take(&self, count: usize) -> Option<HeldPermits<'_>> {
        self.free.set(self.free.get().checked_sub(count).filter(|_| self.waiters.is_empty())?);
        Some(HeldPermits(self, count))
    }

    #[track_caller]
    fn take(&self, count: usize, deadline: Option<Instant>) -> Result<HeldPermits<'_>, TimedOut> {
        consume_budget();
        if let Some(permits) = self.try_take(count) {
            return Ok(permits);
        }
        // This guard holds nothing yet, but its drop still admits waiters. So if a writer gives up,
        // the readers behind it get in.
        let mut permits = HeldPermits(self, 0);
        self.waiters.wait(count, Reason::RwLock, deadline).map_err(|_| TimedOut)?;
        permits.1 = count;
        Ok(permits)
    }
}

impl Drop for HeldPermits<'_> {
    fn drop(&mut self) {
        let Lock { free, waiters } = self.0;
        free.update(|free| free + self.1);
        while let Some(count) = waiters.notify_if(|&count| count <= free.get()) {
            free.update(|free| free - count);
        }
    }
}

impl<T> RwLock<T> {
    /// An unlocked lock.
    pub const fn new(value: T) -> Self {
        Self {
            lock: Lock { free: Cell::new(ALL), waiters: WaitQueue::new() },
            value: RefCell::new(value),
        }
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Takes the lock for reading, if no task is writing or waiting to write.
    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        self.lock.try_take(ONE).map(|permits| self.reader(permits))
    }

    /// Takes the lock for writing, if it is free.
    pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
        self.lock.try_take(ALL).map(|permits| self.writer(permits))
    }

    #[track_caller]
    fn read_until(&self, deadline: Option<Instant>) -> Result<RwLockReadGuard<'_, T>, TimedOut> {
        self.lock.take(ONE, deadline).map(|permits| self.reader(permits))
    }

    #[track_caller]
    fn write_until(&self, deadline: Option<Instant>) -> Result<RwLockWriteGuard<'_, T>, TimedOut> {
        self.lock.take(ALL, deadline).map(|permits| self.writer(permits))
    }

    fn reader<'a>(&'a self, permits: HeldPermits<'a>) -> RwLockReadGuard<'a, T> {
        RwLockReadGuard { value: self.value.borrow(), _permits: permits }
    }

    fn writer<'a>(&'a self, permits: HeldPermits<'a>) -> RwLockWriteGuard<'a, T> {
        RwLockWriteGuard { value: self.value.borrow_mut(), _permits: permits }
    }
}

rwlock_methods!();

impl<T: ?Sized + fmt::Debug> fmt::Debug for RwLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RwLock")
            .field("value", &self.value.try_borrow().ok())
            .finish_non_exhaustive()
    }
}

/// Holds a [`RwLock`] for reading until it is dropped.
#[must_use = "the lock is released at once if this is not kept"]
pub struct RwLockReadGuard<'a, T: ?Sized> {
    value: Ref<'a, T>,
    _permits: HeldPermits<'a>,
}

/// Holds a [`RwLock`] for writing until it is dropped.
#[must_use = "the lock is released at once if this is not kept"]
pub struct RwLockWriteGuard<'a, T: ?Sized> {
    value: RefMut<'a, T>,
    _permits: HeldPermits<'a>,
}

impl<T: ?Sized> DerefMut for RwLockWriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl_deref_and_fmt!(RwLockReadGuard, RwLockWriteGuard);
