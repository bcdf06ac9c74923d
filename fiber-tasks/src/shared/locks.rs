//! Locks that may be held while blocking, by tasks of any threads.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::Instant;

use super::permits::{Permits, State};
use crate::blocking::{Reason, TimedOut, block_task_or_thread, consume_budget};

/// Each lock is a semaphore. A mutex has `ONE` permit. An `RwLock` has `ALL`, of which a reader
/// takes one and a writer all.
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

/// A mutual exclusion lock, which a task may hold while it blocks or yields. See the
/// [module](super) for an example.
pub struct Mutex<T: ?Sized> {
    permits: Permits,
    value: UnsafeCell<T>,
}

// SAFETY: the single permit lets one thread at a time reach the value, so it need only be `Send`.
// Permits change hands under a std mutex, which orders those accesses.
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
        self.permits.try_acquire(ONE).then(|| MutexGuard { mutex: self, marker: PhantomData })
    }

    #[inline]
    #[track_caller]
    fn lock_until(&self, deadline: Option<Instant>) -> Result<MutexGuard<'_, T>, TimedOut> {
        self.permits.acquire_until(ONE, Reason::Mutex, deadline)?;
        Ok(MutexGuard { mutex: self, marker: PhantomData })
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
    /// Makes the guard `Sync` only if `T` is, since a shared guard gives out `&T`.
    marker: PhantomData<&'a mut T>,
}

impl<T: ?Sized> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this guard holds the mutex's only permit, so all references to the value borrow
        // from it.
        unsafe { &*self.mutex.value.get() }
    }
}

impl<T: ?Sized> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the mutex's only permit, and is itself borrowed mutably.
        unsafe { &mut *self.mutex.value.get() }
    }
}

impl<T: ?Sized> Drop for MutexGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.mutex.permits.release(ONE);
    }
}

/// A lock for any number of readers or one writer, which a task may hold while it blocks or yields.
///
/// A waiting writer holds up later readers. A task that takes a second read lock while it holds one
/// can therefore deadlock.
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

// SAFETY: a writer on any thread gets `&mut T`, which needs `Send`, and readers on several threads
// get `&T`, which needs `Sync`. The permits keep the two apart.
unsafe impl<T: ?Sized + Send + Sync> Sync for RwLock<T> {}

impl<T> RwLock<T> {
    /// An unlocked lock.
    pub const fn new(value: T) -> Self {
        Self { permits: Permits::new(ALL), value: UnsafeCell::new(value) }
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Takes the lock for reading, if nobody is writing or waiting to write.
    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        self.permits.try_acquire(ONE).then(|| RwLockReadGuard(self))
    }

    /// Takes the lock for writing, if it is free.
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
        // SAFETY: this guard holds a permit, so there is no write guard, which needs them all.
        unsafe { &*self.0.value.get() }
    }
}

impl<T: ?Sized> Deref for RwLockWriteGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this guard holds every permit, so there is no other guard.
        unsafe { &*self.0.value.get() }
    }
}

impl<T: ?Sized> DerefMut for RwLockWriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds every permit, and is itself borrowed mutably.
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

impl_fmt!(MutexGuard, RwLockReadGuard, RwLockWriteGuard);
