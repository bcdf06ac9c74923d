//! A value that is made once, by an initialiser that may block.

use std::convert::Infallible;
use std::time::{Duration, Instant};
use std::{fmt, sync};

use super::permits::Permits;
use crate::blocking::{Reason, TimedOut, deadline_after};

/// As [`std::sync::OnceLock`], but callers that wait for the initialiser block only their task.
///
/// If the initialiser fails, panics or is cancelled, the next caller runs its own.
///
/// ```
/// use std::time::Duration;
/// use fiber_tasks::{run, scope, shared::OnceLock, sleep};
///
/// static CONFIGURATION: OnceLock<String> = OnceLock::new();
///
/// let fetch = || (sleep(Duration::from_millis(1)), "fetched".to_owned()).1;
/// let length = || CONFIGURATION.get_or_init(fetch).len();
/// run(|| scope(|s| assert_eq!([s.spawn(length), s.spawn(length)].map(|task| task.join().unwrap()), [7, 7])));
/// ```
pub struct OnceLock<T> {
    value: sync::OnceLock<T>,
    /// One permit, which the running initialiser holds. Once there is a value, there are enough for
    /// all waiters.
    permits: Permits,
}

/// Releases this many permits however the initialiser ends: one for the next caller if it has
/// failed, and otherwise enough for everybody.
struct InitGuard<'a>(&'a Permits, usize);

impl Drop for InitGuard<'_> {
    fn drop(&mut self) {
        self.0.release(self.1);
    }
}

impl<T> OnceLock<T> {
    /// An empty cell.
    pub const fn new() -> Self {
        Self { value: sync::OnceLock::new(), permits: Permits::new(1) }
    }

    /// The value, if there is one. This never blocks.
    #[inline]
    pub fn get(&self) -> Option<&T> {
        self.value.get()
    }

    /// Borrows the value mutably, if there is one.
    pub fn get_mut(&mut self) -> Option<&mut T> {
        self.value.get_mut()
    }

    /// Unwraps the value.
    pub fn into_inner(self) -> Option<T> {
        self.value.into_inner()
    }

    /// Stores `value`, after waiting for an initialiser that is running.
    ///
    /// # Errors
    ///
    /// Gives `value` back if the cell already has one.
    #[track_caller]
    pub fn set(&self, value: T) -> Result<(), T> {
        let mut value = Some(value);
        self.get_or_init(|| value.take().expect("an initialiser runs once"));
        value.map_or(Ok(()), Err)
    }

    /// The value, which `f` makes if there is none. `f` must not initialise this cell, or it
    /// deadlocks.
    #[inline]
    #[track_caller]
    pub fn get_or_init(&self, f: impl FnOnce() -> T) -> &T {
        let Ok(value) = self.get_or_try_init(|| Ok::<T, Infallible>(f()));
        value
    }

    /// As [`get_or_init`](Self::get_or_init), for an initialiser that can fail.
    ///
    /// # Errors
    ///
    /// The error of `f`. The cell stays empty.
    #[inline]
    #[track_caller]
    pub fn get_or_try_init<E>(&self, f: impl FnOnce() -> Result<T, E>) -> Result<&T, E> {
        match self.get() {
            Some(value) => Ok(value),
            None => self.initialise(None, f).expect("there is no deadline"),
        }
    }

    /// As [`get_or_init`](Self::get_or_init), but waits at most `timeout` for another's initialiser.
    ///
    /// # Errors
    ///
    /// If `timeout` passes first. It does not limit `f`.
    #[track_caller]
    pub fn get_or_init_timeout(
        &self,
        f: impl FnOnce() -> T,
        timeout: Duration,
    ) -> Result<&T, TimedOut> {
        let Ok(value) = match self.get() {
            Some(value) => Ok(value),
            None => self.initialise(deadline_after(timeout), || Ok::<T, Infallible>(f()))?,
        };
        Ok(value)
    }

    #[cold]
    #[track_caller]
    fn initialise<E>(
        &self,
        deadline: Option<Instant>,
        f: impl FnOnce() -> Result<T, E>,
    ) -> Result<Result<&T, E>, TimedOut> {
        self.permits.acquire_until(1, Reason::OnceLock, deadline)?;
        let mut guard = InitGuard(&self.permits, 1);
        Ok(self.get().map(Ok).unwrap_or_else(|| {
            let value = f()?;
            guard.1 = usize::MAX;
            Ok(self.value.get_or_init(|| value))
        }))
    }
}

impl<T> Default for OnceLock<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> From<T> for OnceLock<T> {
    fn from(value: T) -> Self {
        Self { value: value.into(), ..Self::new() }
    }
}

impl<T: fmt::Debug> fmt::Debug for OnceLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("OnceLock").field(&self.get()).finish()
    }
}
