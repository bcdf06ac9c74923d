//! How a cancellation reaches a task.

use std::{error, fmt, panic, thread};

use crate::job::Payload;
use crate::task::{Task, TaskRef};
use crate::{abort, scheduler};

const MOST_UNWINDS: u8 = 16;

/// The payload with which a cancelled task unwinds, and so the error of joining it.
///
/// ```
/// use fiber_tasks::{TaskCancelled, run, spawn, yield_now};
///
/// run(|| {
///     let endless = spawn(|| loop { yield_now() });
///     yield_now();
///     endless.cancel();
///     assert!(endless.join().unwrap_err().is::<TaskCancelled>());
/// });
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TaskCancelled;

impl TaskCancelled {
    pub(crate) fn payload() -> Payload {
        Box::new(Self)
    }
}

impl fmt::Display for TaskCancelled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the task was cancelled")
    }
}

impl error::Error for TaskCancelled {}

pub(crate) fn request(task: TaskRef) {
    task.cancelled.set(true);
    scheduler::wake(task);
}

#[cold]
pub(crate) fn unwind(me: &Task) -> ! {
    if cfg!(panic = "abort") {
        abort(
            "a started task was cancelled, but panic = \"abort\" cannot unwind. Ask it to stop through a channel.",
        );
    }
    if me.unwinds.replace(me.unwinds.get() + 1) == MOST_UNWINDS {
        abort(
            "a cancelled task keeps catching its cancellation. Pass on a payload that is `TaskCancelled`.",
        );
    }
    panic::resume_unwind(TaskCancelled::payload())
}

/// Whether a wait of `me`, the running task, is to end by unwinding.
#[inline(always)]
pub(crate) fn is_due(me: &Task) -> bool {
    me.cancelled.get() && !me.shielded.get() && !is_unwinding(me)
}

/// Runs destructors that no unwind drives, with a cancellation kept from cutting them short.
#[inline(always)]
pub(crate) fn shielded<R>(me: &Task, destructors: impl FnOnce() -> R) -> R {
    let before = me.shielded.replace(true);
    let result = destructors();
    me.shielded.set(before);
    result
}

/// To unwind a task that blocks in a destructor while it unwinds would abort.
///
/// `thread::panicking` speaks of all tasks at once. It is taken to mean this one if it turned true
/// on this one's turn, or if a cancellation has unwound this one.
#[cold]
fn is_unwinding(me: &Task) -> bool {
    thread::panicking() && (me.unwinds.get() > 0 || scheduler::get().panicked_first(me))
}

/// Must precede every switch, so that a panic is put down to the right task.
#[inline(always)]
pub(crate) fn note_panic() {
    if thread::panicking() {
        scheduler::get().note_panic();
    }
}
