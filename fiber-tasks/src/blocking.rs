//! How a task blocks, and how it is interrupted.
//!
//! Every wait is a [`Branch`]. A call first tries its own fast path, and otherwise goes to the one
//! loop in `choice`, which blocks, keeps the deadline, and acts on what `cancel` decides. `region`
//! has the calls that change that decision for the code inside them.

pub(crate) mod cancel;
mod choice;
mod future;
#[cfg(feature = "net")]
pub(crate) mod readiness;
pub(crate) mod region;
mod spin;
mod tables;
mod thread;

use std::task::Context;
use std::time::{Duration, Instant};

pub use choice::Branch;
pub(crate) use choice::{
    Interrupted, block_on, block_on_any, choose, keep_blocking, random_below, seed_choices,
    try_block_on,
};
pub(crate) use future::{Polled, block_task_or_thread, try_block_task_or_thread};
pub use future::{wait, wait_timeout};
pub use region::{uninterrupted, with_deadline};
pub(crate) use thread::block_thread;

use crate::scheduler::{self, Place, block, current, has_passed, note_panic, take_turns};
pub(crate) use crate::scheduler::{WaitQueue, deadline_after, far_or_after};
pub(crate) use crate::task::Reason;

/// Precedes each call that could block but may not have to, so that a task whose calls never do
/// still yields, and can be cancelled.
#[inline(always)]
pub(crate) fn spend() {
    #[cold]
    #[inline(never)]
    fn exhausted() {
        if scheduler::get().renew_budget() && may_preempt() {
            preempt();
        }
    }
    if scheduler::get().spend() {
        exhausted();
    }
}

/// Whether a task is running that may be made to yield, though it has not asked to.
pub(crate) fn may_preempt() -> bool {
    let Some(me) = scheduler::get().current() else { return false };
    // This may be the panic hook, which must not be left. It has until the next time to end.
    if std::thread::panicking() && !scheduler::get().panics.is_on() {
        note_panic();
        return false;
    }
    !region::is_uninterrupted(&me)
}

/// Yields. Where an interruption would abort the process, the task is better left to go on.
pub(crate) fn preempt() {
    let me = take_turns();
    scheduler::get().renew_budget();
    if cfg!(panic = "unwind") {
        cancel::verdict(&me).unwind_if_due();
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

/// A task's stay in a [`WaitQueue`].
struct Queued<'a, T> {
    queue: &'a WaitQueue<T>,
    place: Place,
    /// What the task has brought, once it has left without being notified.
    brought: Option<T>,
}

impl<T> Branch for Queued<'_, T> {
    fn attempt(&mut self, _: &mut Context<'_>) -> bool {
        self.queue.is_closed()
    }

    fn enlist(&mut self) -> bool {
        if let Some(brought) = self.brought.take() {
            self.place = self.queue.enter(&current(), brought);
        }
        !self.queue.is_closed()
    }

    fn is_woken(&self) -> bool {
        self.queue.is_closed() || scheduler::get().current_is(|me| me.notified.get())
    }

    fn withdraw(&mut self) -> bool {
        self.brought = self.queue.leave(self.place);
        self.brought.is_none()
    }
}

impl<T> WaitQueue<T> {
    /// Blocks until notified. Gives `brought` back if the deadline passes or the queue closes,
    /// which it must not have done yet.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn wait(
        &self,
        brought: T,
        reason: Reason,
        deadline: Option<Instant>,
    ) -> Result<(), T> {
        let me = current();
        let place = self.enter(&me, brought);
        if deadline.is_some() || me.interrupted.get() {
            note_panic();
        } else {
            block(&me, reason);
            if me.notified.get() {
                return Ok(());
            }
        }
        self.keep_waiting(place, reason, deadline)
    }

    #[inline(never)]
    fn keep_waiting(
        &self,
        place: Place,
        reason: Reason,
        deadline: Option<Instant>,
    ) -> Result<(), T> {
        let mut queued = Queued { queue: self, place, brought: None };
        _ = keep_blocking(&mut queued, reason, deadline);
        queued.brought.map_or(Ok(()), Err)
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
    cancel::verdict(&take_turns()).unwind_if_due();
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
    sleep_until(far_or_after(duration));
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
