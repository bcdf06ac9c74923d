//! Blocking a task on a future.

use std::pin::pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::selection::Selection;
use super::spin::SpinWarning;
use super::{Branch, Interrupted, TimedOut, block_thread, cancel, consume_budget, deadline_after};
use crate::scheduler::{self, note_panic, reactor};
use crate::task::{Reason, Task, TaskWaker};

/// Blocks the calling task, and no other, until `future` is ready. Any thread may wake it, so
/// async channels and other executors' join handles work as they are.
///
/// ```
/// let (sender, receiver) = async_channel::bounded(1);
/// std::thread::spawn(move || sender.send_blocking(7));
/// assert_eq!(fiber_tasks::run(|| fiber_tasks::wait(receiver.recv())), Ok(7));
/// ```
///
/// # Panics
///
/// Outside a task. Unwinds, and so drops the future, if the task is cancelled.
///
/// # Under tokio
///
/// If [`run`](crate::run) was called in a future that tokio polls, as under `#[tokio::main]`,
/// tokio's own futures need the feature `tokio`. Without it they stall after 128 operations, and
/// this prints a warning.
#[inline]
#[track_caller]
pub fn wait<F: IntoFuture>(future: F) -> F::Output {
    wait_until(future, || None).expect("there is no deadline")
}

/// As [`wait`], for at most `timeout`.
///
/// # Errors
///
/// If `timeout` passes first. The future is dropped; pass a `Pin<&mut _>` to keep it.
#[inline]
#[track_caller]
pub fn wait_timeout<F: IntoFuture>(future: F, timeout: Duration) -> Result<F::Output, TimedOut> {
    let deadline = deadline_after(timeout);
    wait_until(future, || deadline)
}

/// `deadline` is a closure so that the path for a ready future need not hold its value.
#[inline(always)]
#[track_caller]
fn wait_until<F: IntoFuture>(
    future: F,
    deadline: impl FnOnce() -> Option<Instant>,
) -> Result<F::Output, TimedOut> {
    let mut future = pin!(future.into_future());
    consume_budget();
    cancel::unwind_if_newly_cancelled();
    let waker = scheduler::get().lend_waker();
    if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker.waker)) {
        scheduler::get().return_waker(waker);
        return Ok(output);
    }
    let mut output = None;
    let poll = |context: &mut Context<'_>| future.as_mut().poll(context);
    let mut branch = PollFn::new(poll, &mut output);
    note_panic();
    let waker = WakerLease { own: Some(waker), spins: SpinWarning::default() };
    let result = Selection::new([&mut branch], waker).run(Reason::Future, deadline());
    result.map_err(Interrupted::unwind_or_time_out)?;
    Ok(output.expect("the future is ready"))
}

/// Blocks until `poll` is ready: the running task if there is one, or else the thread.
#[inline(always)]
#[track_caller]
pub(crate) fn block_task_or_thread<T>(
    reason: Reason,
    deadline: Option<Instant>,
    poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
) -> Result<T, TimedOut> {
    try_block_task_or_thread(reason, deadline, poll).map_err(Interrupted::unwind_or_time_out)
}

/// As [`block_task_or_thread`], but leaves the unwinding to the caller.
#[track_caller]
pub(crate) fn try_block_task_or_thread<T>(
    reason: Reason,
    deadline: Option<Instant>,
    poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
) -> Result<T, Interrupted> {
    if !scheduler::get().is_in_a_task() {
        // A turn hook must not wait for a lock or channel of `shared`: it would block the thread,
        // and with it a task that may have to release the lock or send the value.
        let is_in_a_hook = scheduler::get().current_or_hooked().is_some();
        assert!(
            !is_in_a_hook || matches!(reason, Reason::Job | Reason::Shutdown),
            "a turn hook cannot block"
        );
        return block_thread(poll, deadline).map_err(|TimedOut| Interrupted::TimedOut);
    }
    let mut output = None;
    let mut branch = PollFn::new(poll, &mut output);
    let mut selection = Selection::new([&mut branch], WakerLease::default());
    if !selection.attempt() {
        selection.run(reason, deadline)?;
    }
    drop(selection);
    Ok(output.expect("the poll was ready"))
}

/// A [`Branch`] that calls a poll function.
pub(crate) struct PollFn<'a, P, T> {
    poll: P,
    output: &'a mut Option<T>,
}

impl<'a, P: FnMut(&mut Context<'_>) -> Poll<T>, T> PollFn<'a, P, T> {
    pub(crate) fn new(poll: P, output: &'a mut Option<T>) -> Self {
        Self { poll, output }
    }
}

impl<P: FnMut(&mut Context<'_>) -> Poll<T>, T> Branch for PollFn<'_, P, T> {
    fn attempt(&mut self, context: &mut Context<'_>) -> bool {
        (self.poll)(context).map(|output| *self.output = Some(output)).is_ready()
    }

    fn is_woken(&self) -> bool {
        false
    }

    fn needs_waker(&self) -> bool {
        true
    }
}

/// Holds the task's waker for the duration of one wait, and then returns it to the scheduler. See
/// `scheduler::wakers`.
#[derive(Default)]
pub(super) struct WakerLease {
    /// Empty before the first poll. Also empty while the task is blocked, if the scheduler detects
    /// deadlocks: it learns that nothing can wake the task when the last clone is dropped.
    own: Option<TaskWaker>,
    spins: SpinWarning,
}

impl WakerLease {
    #[track_caller]
    pub(super) fn poll<R>(&mut self, poll: impl FnOnce(&mut Context<'_>) -> R) -> R {
        self.spins.count_poll();
        let own = match self.own.take() {
            Some(own) => (own.inner.reset(), own).1,
            None => scheduler::get().lend_waker(),
        };
        poll(&mut Context::from_waker(&self.own.insert(own).waker))
    }

    /// Arms the waker of the last poll, so that it wakes `me`. Returns false if the task must poll
    /// again and not block.
    pub(super) fn arm(&mut self, me: &Task) -> bool {
        let Some(own) = &self.own else { return false };
        let is_armed = reactor::with(|reactor| reactor.arm(&own.inner, me));
        if is_armed {
            self.spins = SpinWarning::default();
            let weakened = self.own.take_if(|_| scheduler::get().detects_deadlocks());
            weakened.into_iter().for_each(|own| scheduler::get().keep_waker(own));
        } else if !own.inner.reset() {
            // It has not been woken, so arming failed because it belongs to an earlier run. The
            // next poll gets a new one.
            self.own = None;
        }
        is_armed
    }

    pub(super) fn disarm(&mut self, me: &Task) {
        reactor::with(|reactor| reactor.disarm(me));
    }
}

impl Drop for WakerLease {
    #[inline]
    fn drop(&mut self) {
        if let Some(own) = self.own.take() {
            scheduler::get().return_waker(own);
        }
    }
}
