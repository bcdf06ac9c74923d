//! Figures for a metrics exporter.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::scheduler::{self, Status};

/// The counters of a run or a pool. Any thread can read them, and never has to wait for a busy
/// scheduler to do so.
///
/// ```
/// use fiber_tasks::{counters, run, spawn, yield_now};
///
/// run(|| {
///     let counters = counters();
///     spawn(yield_now);
///     yield_now();
///     assert_eq!((counters.live_tasks(), counters.ready_tasks(), counters.turns()), (2, 1, 3));
/// });
/// ```
#[derive(Clone)]
pub struct Counters {
    threads: Arc<[Arc<Status>]>,
    /// How many tasks to leave out for each thread: a pool runs one of its own there.
    hidden_tasks: usize,
}

/// The counters of this run, or on a pool's thread those of the pool. A run starts counting at the
/// first call.
///
/// # Panics
///
/// Outside a task.
#[track_caller]
pub fn counters() -> Counters {
    scheduler::current();
    let own = scheduler::get().status();
    crate::pool::counters_of_this_pool().unwrap_or_else(|| Counters::new([own], 0))
}

impl Counters {
    pub(crate) fn new(threads: impl IntoIterator<Item = Arc<Status>>, hidden_tasks: usize) -> Self {
        Self { threads: threads.into_iter().collect(), hidden_tasks }
    }

    /// How many tasks have not ended, as of each thread's last switch. The jobs in a pool's queues
    /// do not count until they start.
    pub fn live_tasks(&self) -> usize {
        self.threads
            .iter()
            .map(|each| each.live.load(Relaxed).saturating_sub(self.hidden_tasks))
            .sum()
    }

    /// How many of the live tasks are ready to run, and wait only for their turn.
    pub fn ready_tasks(&self) -> usize {
        self.threads.iter().map(|each| each.ready.load(Relaxed)).sum()
    }

    /// How many turns have begun. A turn lasts until its task blocks, yields or ends.
    pub fn turns(&self) -> u64 {
        self.threads.iter().map(|each| each.turns.load(Relaxed)).sum()
    }

    /// How long the threads have had a task to run, summed over all threads. It includes the turns
    /// in progress.
    pub fn busy_time(&self) -> Duration {
        self.threads.iter().map(|each| each.busy_time()).sum()
    }
}

impl fmt::Debug for Counters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Counters")
            .field("live_tasks", &self.live_tasks())
            .field("ready_tasks", &self.ready_tasks())
            .field("turns", &self.turns())
            .field("busy_time", &self.busy_time())
            .finish()
    }
}
