//! How a task blocks, and how it is interrupted.
//!
//! Every wait is a [`Branch`], as in a `select!` with one arm. A call first tries its own fast path.
//! Otherwise it enters the one loop in `selection`, which blocks the task until a branch is ready,
//! the deadline passes or the task is interrupted.
//!
//! An *interruption* is a cancellation or an expired `timeout`. `cancel` alone decides whether one
//! unwinds the task now. A *region* is a call of `timeout`, `with_deadline` or `uninterrupted`,
//! which changes that decision for the code inside it.

pub(crate) mod cancel;
mod future;
#[cfg(feature = "net")]
pub(crate) mod readiness;
pub(crate) mod region;
mod selection;
mod spin;
mod tables;
mod thread;

use std::task::Context;
use std::time::{Duration, Instant};

pub(crate) use future::{PollFn, block_task_or_thread, try_block_task_or_thread};
pub use future::{wait, wait_timeout};
pub use region::{uninterrupted, with_deadline};
pub use selection::Branch;
pub(crate) use selection::{
    Interrupted, block_on, block_on_any, choose, keep_blocking, random_below, seed_random,
    try_block_on,
};
pub(crate) use thread::block_thread;

use crate::scheduler::{self, WaiterKey, block, current, has_passed, note_panic, yield_turn};
pub(crate) use crate::scheduler::{WaitQueue, deadline_after, saturating_deadline};
pub(crate) use crate::task::Reason;

/// Precedes each call that could block but may not have to, so that a task whose calls never do
/// still yields, and can be cancelled.
#[inline(always)]
pub(crate) fn consume_budget() {
    #[cold]
    #[inline(never)]
    fn exhausted() {
        let scheduler = scheduler::get();
        if !scheduler.renew_budget() {
            return;
        }
        if may_preempt() {
            preempt();
        } else if scheduler.current().is_some_and(|me| region::is_uninterrupted(&me)) {
            // The yield stays due. Otherwise a loop whose budget always ends inside `uninterrupted`
            // would never yield.
            scheduler.keep_budget_spent();
        }
    }
    if scheduler::get().consume_budget() {
        exhausted();
    }
}

/// Whether a task is running that may be made to yield, though it has not asked to.
pub(crate) fn may_preempt() -> bool {
    let Some(me) = scheduler::get().current() else { return false };
    // This may be the panic hook, in which another task's panic would abort. Record the panic and
    // skip this one yield.
    if std::thread::panicking() && !scheduler::get().panics.in_epoch() {
        note_panic();
        return false;
    }
    !region::is_uninterrupted(&me)
}

/// Yields. With `panic = "abort"` it ignores an interruption, which would abort the process.
pub(crate) fn preempt() {
    let me = yield_turn();
    scheduler::get().renew_budget();
    if cfg!(panic = "unwind") {
        cancel::decision(&me).unwind_if_due();
    }
}

/// A wait for a condition that the caller has arranged to be woken for.
pub(crate) struct Until<F>(pub(crate) F);

impl<F: Fn() -> bool> Branch for Until<F> {
    fn attempt(&mut self, _: &mut Context<'_>) -> bool {
        self.0()
    }

    fn is_woken(&self) -> bool {
        self.0()
    }
}

/// A wait in a [`WaitQueue`].
struct Queued<'a, T> {
    queue: &'a WaitQueue<T>,
    key: WaiterKey,
    /// The task's item, taken back if it has left the queue without being notified.
    item: Option<T>,
}

impl<T> Branch for Queued<'_, T> {
    fn attempt(&mut self, _: &mut Context<'_>) -> bool {
        self.queue.is_closed()
    }

    fn register(&mut self) -> bool {
        if let Some(item) = self.item.take() {
            self.key = self.queue.enter(&current(), item);
        }
        !self.queue.is_closed()
    }

    fn is_woken(&self) -> bool {
        self.queue.is_closed() || scheduler::get().current_is(|me| me.notified.get())
    }

    fn unregister(&mut self) -> bool {
        self.item = self.queue.leave(self.key);
        self.item.is_none()
    }
}

impl<T> WaitQueue<T> {
    /// Blocks until notified. Gives `item` back if the deadline passes or the queue closes,
    /// which it must not have done yet.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn wait(&self, item: T, reason: Reason, deadline: Option<Instant>) -> Result<(), T> {
        let me = current();
        let key = self.enter(&me, item);
        if deadline.is_some() || me.interrupted.get() {
            note_panic();
        } else {
            block(&me, reason);
            if me.notified.get() {
                return Ok(());
            }
        }
        self.keep_waiting(key, reason, deadline)
    }

    #[inline(never)]
    fn keep_waiting(
        &self,
        key: WaiterKey,
        reason: Reason,
        deadline: Option<Instant>,
    ) -> Result<(), T> {
        let mut queued = Queued { queue: self, key, item: None };
        _ = keep_blocking(&mut queued, reason, deadline);
        queued.item.map_or(Ok(()), Err)
    }
}

/// Lets the next ready task run, in one switch.
///
/// ```
/// use fiber_tasks::{run, spawn, yield_now};
///
/// run(|| {
///     let other = spawn(|| ());
///     yield_now();
///     assert!(other.is_finished());
/// });
/// ```
///
/// # Panics
///
/// Outside a task. Unwinds if the task is cancelled.
#[inline(always)]
#[track_caller]
pub fn yield_now() {
    cancel::decision(&yield_turn()).unwind_if_due();
}

/// Blocks the calling task for at least `duration`. With zero, it yields; with `Duration::MAX`,
/// it sleeps until it is cancelled, which is no deadlock.
///
/// ```
/// use std::time::{Duration, Instant};
///
/// let (start, pause) = (Instant::now(), Duration::from_millis(2));
/// fiber_tasks::run(|| fiber_tasks::sleep(pause));
/// assert!(start.elapsed() >= pause);
/// ```
///
/// # Panics
///
/// Outside a task. Unwinds if the task is cancelled.
#[track_caller]
pub fn sleep(duration: Duration) {
    sleep_until(saturating_deadline(duration));
}

#[inline(always)]
#[track_caller]
pub(crate) fn sleep_until(deadline: Instant) {
    if has_passed(Some(deadline)) {
        yield_now();
    } else {
        _ = block_on(&mut Until(|| false), Reason::Sleep, Some(deadline));
    }
}

/// The error of a timed wait.
///
/// ```
/// use std::{future, time::Duration};
///
/// let never = future::pending::<()>();
/// let result = fiber_tasks::run(|| fiber_tasks::wait_timeout(never, Duration::from_millis(1)));
/// assert!(result.is_err());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TimedOut;

impl std::fmt::Display for TimedOut {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the wait timed out")
    }
}

impl std::error::Error for TimedOut {}

impl From<TimedOut> for std::io::Error {
    fn from(error: TimedOut) -> Self {
        Self::new(std::io::ErrorKind::TimedOut, error)
    }
}
