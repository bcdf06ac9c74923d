//! Figures for a metrics exporter.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::scheduler::{self, Status};

/// Reads the figures of a run or a pool, from any thread, and never waits for one of its threads.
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
    /// A pool has a task of its own on each thread.
    hidden_tasks: usize,
}

/// The counters of this run, which count from the first call; on a pool's thread, those of the pool.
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

    /// The tasks that have not ended, as of each thread's last switch. A pool's queued jobs are no
    /// tasks yet.
    pub fn live_tasks(&self) -> usize {
        self.threads
            .iter()
            .map(|each| each.live.load(Relaxed).saturating_sub(self.hidden_tasks))
            .sum()
    }

    /// Those of them that wait only for their turn.
    pub fn ready_tasks(&self) -> usize {
        self.threads.iter().map(|each| each.ready.load(Relaxed)).sum()
    }

    /// How many turns have begun.
    pub fn turns(&self) -> u64 {
        self.threads.iter().map(|each| each.turns.load(Relaxed)).sum()
    }

    /// For how long the threads have had a task to run, added up. It includes the present turns.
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
