//! Waiting for a condition under a mutex, on any threads.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::task::{Poll, Waker};
use std::time::Instant;
use std::{fmt, mem};

use super::MutexGuard;
use crate::blocking::{Reason, TimedOut, block_task_or_thread};
use crate::task::lock;

/// Lets tasks and threads wait until another changes what a [`Mutex`](super::Mutex) holds.
///
/// ```
/// use fiber_tasks::shared::{Condvar, Mutex};
///
/// static READY: Mutex<bool> = Mutex::new(false);
/// static CHANGED: Condvar = Condvar::new();
///
/// std::thread::spawn(|| {
///     *READY.lock() = true;
///     CHANGED.notify_one();
/// });
/// assert!(*CHANGED.wait_while(READY.lock(), |ready| !*ready));
/// ```
pub struct Condvar(Mutex<WaiterList>);

struct WaiterList {
    /// By key, which is their order of arrival. A waiter that is no longer here has been notified.
    waiters: BTreeMap<u64, Waker>,
    last: u64,
}

/// A waiter's key in the list. Dropping this removes the waiter or, if it has been notified, passes
/// the notification to the next.
struct Waiting<'a>(&'a Condvar, u64);

impl Waiting<'_> {
    /// Removes the waiter. Returns whether it had been notified.
    fn leave(&self) -> bool {
        let waker = lock(&self.0.0).waiters.remove(&self.1);
        waker.is_none()
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if self.leave() {
            self.0.notify_one();
        }
    }
}

impl Condvar {
    /// A condition variable with no waiters.
    pub const fn new() -> Self {
        Self(Mutex::new(WaiterList { waiters: BTreeMap::new(), last: 0 }))
    }

    /// Wakes the caller that has waited longest.
    pub fn notify_one(&self) {
        let first = lock(&self.0).waiters.pop_first();
        first.into_iter().for_each(|(_, waker)| waker.wake());
    }

    /// Wakes every waiting caller.
    pub fn notify_all(&self) {
        let all = mem::take(&mut lock(&self.0).waiters);
        all.into_values().for_each(Waker::wake);
    }

    #[track_caller]
    fn wait_until<'a, T: ?Sized>(
        &self,
        guard: MutexGuard<'a, T>,
        deadline: Option<Instant>,
    ) -> (MutexGuard<'a, T>, Result<(), TimedOut>) {
        // Join the list before unlocking the mutex, so that no notification is missed in between.
        let mut waiters = lock(&self.0);
        waiters.last += 1;
        let waiting = Waiting(self, waiters.last);
        waiters.waiters.insert(waiting.1, Waker::noop().clone());
        drop(waiters);
        let mutex = guard.mutex;
        drop(guard);
        let result = block_task_or_thread(Reason::Condvar, deadline, |context| {
            let mut waiters = lock(&self.0);
            let Some(waker) = waiters.waiters.get_mut(&waiting.1) else { return Poll::Ready(()) };
            waker.clone_from(context.waker());
            Poll::Pending
        });
        // Keep a notification in its guard until the mutex is locked again. If the task is
        // interrupted before that, the guard passes it on.
        let notified = if result.is_ok() || waiting.leave() {
            Some(waiting)
        } else {
            (mem::forget(waiting), None).1
        };
        let guard = mutex.lock();
        (guard, notified.map(mem::forget).ok_or(TimedOut))
    }
}

condvar_methods!();

impl fmt::Debug for Condvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Condvar").field("waiting", &lock(&self.0).waiters.len()).finish()
    }
}
