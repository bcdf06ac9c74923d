//! Finding out what tasks are doing: their identity, dumps, counters and reports of stalls.

mod counters;
mod messages;
pub(crate) mod stall;

pub use counters::{Counters, counters};
pub(crate) use messages::name_tasks_in_messages;
pub use stall::{Stall, on_stall};

use crate::scheduler::{self, Dump};
use crate::task::TaskInfo;

/// The running task, or in a [turn hook](crate::TurnHooks) the task that the hook belongs to.
/// `None` elsewhere, so a library can use this to find out whether a wait would block a whole
/// thread.
///
/// ```
/// use fiber_tasks::{Builder, current, run};
///
/// assert!(current().is_none());
/// let task = run(|| Builder::new().name("worker").spawn(current).unwrap().join());
/// assert_eq!(task.unwrap().unwrap().name(), Some("worker"));
/// ```
pub fn current() -> Option<TaskInfo> {
    scheduler::get().current_or_hooked().map(|task| task.info())
}

/// Names the running task, as [`Builder::name`](crate::Builder::name) does a new one. This is how a
/// pool's job gets a name.
///
/// ```
/// use fiber_tasks::{current, pool::Pool, set_name};
///
/// let job = Pool::new(1)?.install(|| (set_name("GET /"), current()).1);
/// assert_eq!(job.unwrap().name(), Some("GET /"));
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Panics
///
/// Outside a task.
#[track_caller]
pub fn set_name(name: impl Into<String>) {
    scheduler::get().set_name(&scheduler::current(), name.into());
}

/// Captures the state and the backtrace of each task of this run. On a pool's thread it is
/// [`Pool::dump`](crate::pool::Pool::dump), and outside a task the dump is empty.
///
/// ```
/// use std::time::Duration;
/// use fiber_tasks::{dump, run, sleep, spawn, yield_now};
///
/// run(|| {
///     (0..1000).for_each(|_| _ = spawn(|| sleep(Duration::MAX)));
///     yield_now();
///     assert!(dump().to_string().contains("1000 tasks waiting for a timer"));
/// });
/// ```
pub fn dump() -> Dump {
    if !scheduler::get().is_in_a_task() {
        return Dump::default();
    }
    crate::pool::dump_of_this_pool().unwrap_or_else(|| scheduler::get().dump(0))
}
