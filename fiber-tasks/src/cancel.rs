//! How a cancellation reaches a task.

use std::{error, fmt, panic, thread};

use crate::job::Payload;
use crate::task::{Task, TaskRef};
use crate::{abort, scheduler};

const MOST_UNWINDS: u8 = 16;

/// The payload with which a cancelled task unwinds, and so the error of joining it.
///
/// ```
/// use fiber_tasks::{Cancelled, run, spawn, yield_now};
///
/// run(|| {
///     let endless = spawn(|| loop { yield_now() });
///     yield_now();
///     endless.cancel();
///     assert!(endless.join().unwrap_err().is::<Cancelled>());
/// });
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cancelled;

impl Cancelled {
    pub(crate) fn payload() -> Payload {
        Box::new(Self)
    }
}

impl fmt::Display for Cancelled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the task was cancelled")
    }
}

impl error::Error for Cancelled {}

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
            "a cancelled task keeps catching its cancellation. Pass on a payload that is `Cancelled`.",
        );
    }
    panic::resume_unwind(Cancelled::payload())
}

/// Marks a task that blocks in a destructor while it unwinds. To unwind it again would abort.
///
/// `thread::panicking` speaks of all tasks at once. It is taken to mean this one if no other is
/// marked, or if this one has been unwound by a cancellation.
pub(crate) struct Unwinding(());

impl Unwinding {
    #[inline(always)]
    pub(crate) fn note(me: &TaskRef) -> Option<Self> {
        if thread::panicking() { Self::attribute(me) } else { None }
    }

    #[cold]
    fn attribute(me: &TaskRef) -> Option<Self> {
        let scheduler = scheduler::get();
        let others = scheduler.unwinding.get();
        (others == 0 || me.unwinds.get() > 0).then(|| {
            scheduler.unwinding.set(others + 1);
            Self(())
        })
    }
}

impl Drop for Unwinding {
    #[cold]
    fn drop(&mut self) {
        scheduler::get().unwinding.update(|count| count - 1);
    }
}
