//! A lock for many readers or one writer.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::fmt;
use std::ops::DerefMut;
use std::time::Instant;

use crate::blocking::{Reason, TimedOut, WaitQueue, consume_budget};

/// Gives a value to any number of readers or to one writer, who may keep it while they block.
///
/// Tasks are served in order, so a waiting writer holds up later readers, and a task that reads
/// twice at once can deadlock. There is no poisoning.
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

/// The shares that a reader and a writer need.
const ONE: usize = 1;
const ALL: usize = usize::MAX;

struct Lock {
    free: Cell<usize>,
    /// Each brings the number of shares that it needs.
    waiters: WaitQueue<usize>,
}

/// Shares of a lock, which go back when this is dropped.
struct Shares<'a>(&'a Lock, usize);

impl Lock {
    fn try_take(&self, count: usize) -> Option<Shares<'_>> {
        self.free.set(self.free.get().checked_sub(count).filter(|_| self.waiters.is_empty())?);
        Some(Shares(self, count))
    }

    #[track_caller]
    fn take(&self, count: usize, deadline: Option<Instant>) -> Result<Shares<'_>, TimedOut> {
        consume_budget();
        if let Some(shares) = self.try_take(count) {
            return Ok(shares);
        }
        // Also the drop of none admits waiters: the readers behind a writer that gives up.
        let mut shares = Shares(self, 0);
        self.waiters.wait(count, Reason::RwLock, deadline).map_err(|_| TimedOut)?;
        shares.1 = count;
        Ok(shares)
    }
}

impl Drop for Shares<'_> {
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
    /// Reads, if no task writes or waits to.
    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        self.lock.try_take(ONE).map(|shares| self.reader(shares))
    }

    /// Writes, if the lock is free.
    pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
        self.lock.try_take(ALL).map(|shares| self.writer(shares))
    }

    #[track_caller]
    fn read_until(&self, deadline: Option<Instant>) -> Result<RwLockReadGuard<'_, T>, TimedOut> {
        self.lock.take(ONE, deadline).map(|shares| self.reader(shares))
    }

    #[track_caller]
    fn write_until(&self, deadline: Option<Instant>) -> Result<RwLockWriteGuard<'_, T>, TimedOut> {
        self.lock.take(ALL, deadline).map(|shares| self.writer(shares))
    }

    fn reader<'a>(&'a self, shares: Shares<'a>) -> RwLockReadGuard<'a, T> {
        RwLockReadGuard { value: self.value.borrow(), _shares: shares }
    }

    fn writer<'a>(&'a self, shares: Shares<'a>) -> RwLockWriteGuard<'a, T> {
        RwLockWriteGuard { value: self.value.borrow_mut(), _shares: shares }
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
    _shares: Shares<'a>,
}

/// Holds a [`RwLock`] for writing until it is dropped.
#[must_use = "the lock is released at once if this is not kept"]
pub struct RwLockWriteGuard<'a, T: ?Sized> {
    value: RefMut<'a, T>,
    _shares: Shares<'a>,
}

impl<T: ?Sized> DerefMut for RwLockWriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

stands_for_its_value!(RwLockReadGuard, RwLockWriteGuard);
