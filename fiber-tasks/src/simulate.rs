//! A run on a virtual clock, with a schedule that follows from a seed.

use std::cell::Cell;
use std::time::Instant;

use crate::blocking::{random_below, seed_random};
use crate::scheduler::{self, Policy, ReadyTask};
use crate::try_run;

thread_local!(static SEED: Cell<Option<u64>> = const { Cell::new(None) });

/// As [`run`](crate::run), but deterministic and on a virtual clock, for tests. Whenever every task
/// is blocked, the clock of [`now`](crate::now) jumps to the next timer. Which ready task runs
/// next, and which ready branch `select!` takes, depend on `seed` alone.
///
/// Sockets, other threads and [`Instant::now`] are not simulated. They work, but the clock does not
/// wait for them, and they make the schedule differ between runs. The clock stands still while any
/// task is ready, and a wait of `Duration::MAX` never ends.
///
/// ```
/// use std::time::Duration;
/// use fiber_tasks::{now, simulate, sleep, timeout};
///
/// let (minute, day) = (Duration::from_secs(60), Duration::from_secs(24 * 3600));
/// for seed in 0..10 {
///     simulate(seed, || {
///         let (start, mut retries) = (now(), 0);
///         let result = timeout(day + minute / 2, || loop {
///             sleep(minute);
///             retries += 1;
///         });
///         assert!(result.is_err() && retries == 1440 && now() - start > day);
///     });
/// }
/// ```
///
/// # Panics
///
/// As `run` does, after printing the seed.
#[track_caller]
pub fn simulate<T>(seed: u64, f: impl FnOnce() -> T) -> T {
    crate::run::assert_not_running();
    scheduler::get().set_virtual_clock(Some(Instant::now()));
    SEED.set(Some(seed));
    seed_random(seed);
    let mut simulation = Simulation { has_failed: true };
    let result = try_run(AtRandom(Vec::new()), f)
        .unwrap_or_else(|deadlock| panic!("with seed {seed}: {deadlock}"));
    simulation.has_failed = false;
    result
}

struct Simulation {
    has_failed: bool,
}

impl Drop for Simulation {
    fn drop(&mut self) {
        if self.has_failed {
            report_failure();
        }
        scheduler::get().set_virtual_clock(None);
        SEED.set(None);
    }
}

/// Prints the seed, if this thread is running a simulation.
pub(crate) fn report_failure() {
    SEED.get().iter().for_each(|seed| eprintln!("the simulation with seed {seed} has failed"));
}

struct AtRandom(Vec<ReadyTask>);

impl Policy for AtRandom {
    fn push(&mut self, task: ReadyTask) {
        self.0.push(task);
    }

    fn pop(&mut self) -> Option<ReadyTask> {
        (!self.0.is_empty()).then(|| self.0.swap_remove(random_below(self.0.len())))
    }
}
