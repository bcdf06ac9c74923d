//! Waiting for a condition under a mutex.

use std::time::Instant;
use std::{fmt, mem};

use super::MutexGuard;
use crate::TimedOut;
use crate::blocking::{Reason, WaitQueue};

/// Lets tasks wait until another changes what a [`Mutex`](super::Mutex) holds.
///
/// ```
/// use fiber_tasks::sync::{Condvar, Mutex};
///
/// let (ready, changed) = (Mutex::new(false), Condvar::new());
/// fiber_tasks::run(|| {
///     fiber_tasks::scope(|s| {
///         s.spawn(|| {
///             *ready.lock() = true;
///             changed.notify_one();
///         });
///         assert!(*changed.wait_while(ready.lock(), |ready| !*ready));
///     });
/// });
/// ```
pub struct Condvar(WaitQueue);

impl Condvar {
    /// A condition variable with no waiters.
    pub const fn new() -> Self {
        Self(WaitQueue::new())
    }

    /// Wakes the task that has waited longest.
    pub fn notify_one(&self) {
        self.0.notify_one();
    }

    /// Wakes every waiting task.
    pub fn notify_all(&self) {
        self.0.notify_all();
    }

    #[track_caller]
    fn wait_until<'a, T: ?Sized>(
        &self,
        guard: MutexGuard<'a, T>,
        deadline: Option<Instant>,
    ) -> (MutexGuard<'a, T>, Result<(), TimedOut>) {
        /// Passes a notification to the next waiter, if this task is interrupted before it has the
        /// lock again.
        struct Notification<'a>(&'a Condvar);

        impl Drop for Notification<'_> {
            fn drop(&mut self) {
                self.0.notify_one();
            }
        }

        let mutex = guard.mutex;
        drop(guard);
        let result = self.0.wait((), Reason::Condvar, deadline).map_err(|()| TimedOut);
        let notification = result.is_ok().then(|| Notification(self));
        let guard = mutex.lock();
        mem::forget(notification);
        (guard, result)
    }
}

condvar_methods!();

impl fmt::Debug for Condvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Condvar").field("waiting", &self.0.len()).finish()
    }
}
