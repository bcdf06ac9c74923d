//! Locks that may be held while blocking, by tasks of any threads.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::Instant;

use super::permits::{Permits, State};
use crate::blocking::{Reason, TimedOut, block_task_or_thread, consume_budget};

/// The permits that a reader and a writer need.
const ONE: usize = 1;
const ALL: usize = usize::MAX;

impl Permits {
    pub(super) const fn new(count: usize) -> Self {
        Self(std::sync::Mutex::new(State::new(count)))
    }

    #[inline]
    #[track_caller]
    pub(super) fn acquire_until(
        &self,
        count: usize,
        reason: Reason,
        deadline: Option<Instant>,
    ) -> Result<(), TimedOut> {
        consume_budget();
        if self.try_acquire(count) {
            return Ok(());
        }
        let mut acquire = self.acquire(count);
        block_task_or_thread(reason, deadline, |context| acquire.poll(context.waker()))
    }
}

/// Gives one caller at a time a value, which it may keep while it blocks or yields. See the
/// [module](super) for an example.
pub struct Mutex<T: ?Sized> {
    permits: Permits,
    value: UnsafeCell<T>,
}

// SAFETY: one thread at a time gets at the value.
unsafe impl<T: ?Sized + Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    /// An unlocked mutex.
    pub const fn new(value: T) -> Self {
        Self { permits: Permits::new(ONE), value: UnsafeCell::new(value) }
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.permits.try_acquire(ONE).then(|| MutexGuard { mutex: self, lends: PhantomData })
    }

    #[inline]
    #[track_caller]
    fn lock_until(&self, deadline: Option<Instant>) -> Result<MutexGuard<'_, T>, TimedOut> {
        self.permits.acquire_until(ONE, Reason::Mutex, deadline)?;
        Ok(MutexGuard { mutex: self, lends: PhantomData })
    }
}

mutex_methods!();

impl<T: ?Sized + fmt::Debug> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mutex").field("value", &self.try_lock()).finish_non_exhaustive()
    }
}

/// Holds a [`Mutex`] until it is dropped.
#[must_use = "the mutex is unlocked at once if this is not kept"]
pub struct MutexGuard<'a, T: ?Sized> {
    pub(super) mutex: &'a Mutex<T>,
    /// Makes it `Sync` only if the value is.
    lends: PhantomData<&'a mut T>,
}

impl<T: ?Sized> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this guard has the only permit.
        unsafe { &*self.mutex.value.get() }
    }
}

impl<T: ?Sized> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard has the only permit.
        unsafe { &mut *self.mutex.value.get() }
    }
}

impl<T: ?Sized> Drop for MutexGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.mutex.permits.release(ONE);
    }
}

/// Gives a value to any number of readers or to one writer, who may keep it while they block.
///
/// A waiting writer holds up later readers, so a task that reads twice at once can deadlock.
///
/// ```
/// use fiber_tasks::shared::RwLock;
///
/// static ROUTES: RwLock<Vec<&str>> = RwLock::new(Vec::new());
///
/// std::thread::spawn(|| ROUTES.write().push("/")).join().unwrap();
/// assert_eq!(*ROUTES.read(), ["/"]);
/// ```
pub struct RwLock<T: ?Sized> {
    permits: Permits,
    value: UnsafeCell<T>,
}

// SAFETY: a writer on any thread gets `&mut T`, and readers on several get `&T`.
unsafe impl<T: ?Sized + Send + Sync> Sync for RwLock<T> {}

impl<T> RwLock<T> {
    /// An unlocked lock.
    pub const fn new(value: T) -> Self {
        Self { permits: Permits::new(ALL), value: UnsafeCell::new(value) }
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Reads, if nobody writes or waits to.
    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        self.permits.try_acquire(ONE).then(|| RwLockReadGuard(self))
    }

    /// Writes, if the lock is free.
    pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
        self.permits.try_acquire(ALL).then(|| RwLockWriteGuard(self))
    }

    #[inline]
    #[track_caller]
    fn read_until(&self, deadline: Option<Instant>) -> Result<RwLockReadGuard<'_, T>, TimedOut> {
        self.permits.acquire_until(ONE, Reason::RwLock, deadline).map(|()| RwLockReadGuard(self))
    }

    #[inline]
    #[track_caller]
    fn write_until(&self, deadline: Option<Instant>) -> Result<RwLockWriteGuard<'_, T>, TimedOut> {
        self.permits.acquire_until(ALL, Reason::RwLock, deadline).map(|()| RwLockWriteGuard(self))
    }
}

rwlock_methods!();

impl<T: ?Sized + fmt::Debug> fmt::Debug for RwLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RwLock").field("value", &self.try_read()).finish_non_exhaustive()
    }
}

/// Holds a [`RwLock`] for reading until it is dropped.
#[must_use = "the lock is released at once if this is not kept"]
pub struct RwLockReadGuard<'a, T: ?Sized>(&'a RwLock<T>);

/// Holds a [`RwLock`] for writing until it is dropped.
#[must_use = "the lock is released at once if this is not kept"]
pub struct RwLockWriteGuard<'a, T: ?Sized>(&'a RwLock<T>);

impl<T: ?Sized> Deref for RwLockReadGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this guard has a permit, so no writer has them all.
        unsafe { &*self.0.value.get() }
    }
}

impl<T: ?Sized> Deref for RwLockWriteGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this guard has every permit.
        unsafe { &*self.0.value.get() }
    }
}

impl<T: ?Sized> DerefMut for RwLockWriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard has every permit.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T: ?Sized> Drop for RwLockReadGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.0.permits.release(ONE);
    }
}

impl<T: ?Sized> Drop for RwLockWriteGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.0.permits.release(ALL);
    }
}

shows_its_value!(MutexGuard, RwLockReadGuard, RwLockWriteGuard);
