//! Skynet: each task spawns ten, down to a million leaves, and sums their numbers.

use std::pin::Pin;
use std::time::Duration;

use fiber_tasks::pool::{self, Pool};

use crate::{Workload, timed};

const LEAVES: u64 = 1_000_000;
const SUM: u64 = LEAVES * (LEAVES - 1) / 2;

pub(crate) fn workloads() -> Vec<Workload> {
    vec![
        Workload::new(
            "skynet, a million tasks on one thread",
            &[
                ("fiber-tasks, Pool", in_pool::<1>),
                ("fiber-tasks, run", in_run),
                ("tokio", in_tokio::<1>),
            ],
        ),
        Workload::new(
            "skynet, a million tasks on two threads",
            &[("fiber-tasks, Pool", in_pool::<2>), ("tokio", in_tokio::<2>)],
        ),
    ]
}

fn each(rounds: u64, mut tree: impl FnMut() -> u64) -> Duration {
    timed(|| (0..rounds).for_each(|_| assert_eq!(tree(), SUM)))
}

/// The first number and the size of each subtree.
fn children(first: u64, size: u64) -> [(u64, u64); 10] {
    std::array::from_fn(|index| (first + index as u64 * size / 10, size / 10))
}

fn in_pool<const THREADS: usize>(rounds: u64) -> Duration {
    fn tree((first, size): (u64, u64)) -> u64 {
        if size == 1 {
            return first;
        }
        children(first, size)
            .map(|child| pool::spawn(move || tree(child)))
            .into_iter()
            .map(|task| task.join().unwrap())
            .sum()
    }
    let pool = Pool::new(THREADS).unwrap();
    each(rounds, || pool.spawn(|| tree((0, LEAVES))).join().unwrap())
}

fn in_run(rounds: u64) -> Duration {
    fn tree((first, size): (u64, u64)) -> u64 {
        if size == 1 {
            return first;
        }
        children(first, size)
            .map(|child| fiber_tasks::spawn(move || tree(child)))
            .into_iter()
            .map(|task| task.join().unwrap())
            .sum()
    }
    each(rounds, || fiber_tasks::run(|| tree((0, LEAVES))))
}

fn in_tokio<const THREADS: usize>(rounds: u64) -> Duration {
    fn tree((first, size): (u64, u64)) -> Pin<Box<dyn Future<Output = u64> + Send>> {
        Box::pin(async move {
            if size == 1 {
                return first;
            }
            let mut sum = 0;
            for task in children(first, size).map(|child| tokio::spawn(tree(child))) {
                sum += task.await.unwrap();
            }
            sum
        })
    }
    let runtime = match THREADS {
        1 => tokio::runtime::Builder::new_current_thread().build(),
        _ => tokio::runtime::Builder::new_multi_thread().worker_threads(THREADS).build(),
    }
    .unwrap();
    each(rounds, || runtime.block_on(runtime.spawn(tree((0, LEAVES)))).unwrap())
}
