//! The start and the end of a scheduler.

use std::any::Any;
use std::panic;

use crate::blocking::{Reason, Until, block_on};
use crate::scheduler::{self, Deadlock, Policy, RoundRobin};
use crate::task::{Frame, TaskCancelled, catch_in_frame, out_of_line};

/// Runs `f` as the first task of a round-robin scheduler on this thread, and returns its result.
///
/// `f` runs on the caller's stack, and may borrow. When it ends, the other tasks are cancelled,
/// and `run` waits until they have unwound.
///
/// ```
/// use fiber_tasks::{run, spawn};
///
/// assert_eq!(run(|| spawn(|| 1).join().unwrap()), 1);
/// ```
///
/// # Panics
///
/// If `f` panics, at a [`Deadlock`], and if this thread is running tasks already.
#[track_caller]
pub fn run<T>(f: impl FnOnce() -> T) -> T {
    match try_run(RoundRobin::new(), f) {
        Ok(result) => result,
        Err(deadlock) => panic!("{deadlock}"),
    }
}

/// As [`run`], with a chosen [`Policy`], and with a deadlock as an error.
///
/// ```
/// use fiber_tasks::{RoundRobin, sync::channel, try_run};
///
/// let (_idle_sender, receiver) = channel::<()>(0);
/// let deadlock = try_run(RoundRobin::new(), || receiver.recv()).unwrap_err();
/// assert_eq!(deadlock.blocked_tasks(), 1);
/// ```
///
/// # Errors
///
/// If every task is blocked and nothing can wake one. They have all been unwound by then.
///
/// # Panics
///
/// If `f` panics, and if this thread is running tasks already.
#[track_caller]
pub fn try_run<T>(policy: impl Policy, f: impl FnOnce() -> T) -> Result<T, Deadlock> {
    assert_not_running();
    crate::inspect::name_tasks_in_messages();
    // The scheduler has round robin built in, which saves the dynamic calls.
    let policy =
        (!(&policy as &dyn Any).is::<RoundRobin>()).then(|| Box::new(policy) as Box<dyn Policy>);
    let root = scheduler::get().start(policy);

    let result = fiber_context::without_tokio_budget(|_| {
        let result = catch_in_frame(|frame| root.base.set(frame), || out_of_line(f));
        // The frame that caught has ended, and `base` must always be a live one.
        let local = 0;
        root.base.set(Frame::of(&local));
        root.unwinding_since.set(0);
        root.finishing.set(true);
        result.as_ref().err().inspect(|payload| root.report_panic(payload));
        root.drop_locals();
        let is_alone = || scheduler::get().task_count() == 1;
        if cfg!(panic = "unwind") && !is_alone() {
            scheduler::get().close(|_| true);
            _ = block_on(&mut Until(is_alone), Reason::Shutdown, None);
        }
        result
    });
    match (result, scheduler::get().stop()) {
        (Ok(result), None) => Ok(result),
        (Ok(_), Some(deadlock)) => Err(deadlock),
        (Err(payload), Some(deadlock)) if payload.is::<TaskCancelled>() => Err(deadlock),
        (Err(payload), _) => panic::resume_unwind(payload),
    }
}

#[track_caller]
pub(crate) fn assert_not_running() {
    assert!(
        !scheduler::get().is_running(),
        "this thread is running tasks already: use `spawn` or `scope`"
    );
}
