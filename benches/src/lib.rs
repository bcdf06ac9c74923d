//! The workloads, each written once for every contender. `ratios.rs` and `criterion.rs` run them.

mod foreign;
mod fork_join;
mod generators;
mod lifecycle;
mod limits;
mod placement;
#[cfg(target_arch = "x86_64")]
mod probe;
mod simulation;
mod skynet;
mod switching;
mod tasks;
mod threads;
mod tokenizer;
mod tree;

use std::time::{Duration, Instant};

pub use tasks::requeue;

/// Does the work a number of times, and returns how long that took without its set-up.
pub type Run = fn(u64) -> Duration;

/// One piece of work. The first contender is this project's.
#[derive(Debug)]
pub struct Workload {
    /// What one round does.
    pub name: &'static str,
    /// Each contender's name, and its code at each placement.
    pub contenders: Vec<(&'static str, Vec<Run>)>,
}

impl Workload {
    fn new(name: &'static str, contenders: &[(&'static str, Run)]) -> Self {
        Self { name, contenders: contenders.iter().map(|&(name, run)| (name, vec![run])).collect() }
    }

    fn placed(name: &'static str, contenders: &[(&'static str, &[Run])]) -> Self {
        Self {
            name,
            contenders: contenders.iter().map(|&(name, runs)| (name, runs.to_vec())).collect(),
        }
    }
}

/// Every workload, with the peers that this build has.
pub fn workloads() -> Vec<Workload> {
    let mut all: Vec<Workload> = [
        #[cfg(target_arch = "x86_64")]
        probe::workloads(),
        switching::workloads(),
        generators::workloads(),
        tokenizer::workloads(),
        simulation::workloads(),
        lifecycle::workloads(),
        tasks::workloads(),
        limits::workloads(),
        threads::workloads(),
        skynet::workloads(),
        tree::workloads(),
        fork_join::workloads(),
    ]
    .into_iter()
    .flatten()
    .collect();
    for &(workload, name, run) in foreign::CONTENDERS {
        let workload =
            all.iter_mut().find(|known| known.name == workload).expect("a known workload");
        workload.contenders.push((name, vec![run]));
    }
    all
}

#[inline(always)]
fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

/// Passes a number through `step` once each round, and checks that each added one.
#[inline(always)]
fn count(rounds: u64, mut step: impl FnMut(u64) -> u64) -> Duration {
    timed(|| assert_eq!((0..rounds).fold(0, |n, _| step(n)), rounds))
}

/// A linear congruential generator, with Knuth's constants.
struct Random(u64);

impl Random {
    #[inline(always)]
    fn below(&mut self, bound: u64) -> u64 {
        self.0 =
            self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        ((self.0 >> 32) * bound) >> 32
    }
}
