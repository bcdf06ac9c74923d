//! Fork-join and parallel loops, beside rayon. Both sides run the same code, inside `install`.

use std::hint::black_box;
use std::sync::OnceLock;
use std::time::Duration;

use fiber_tasks::pool::{self, Pool};
use rayon::prelude::*;

use crate::{Workload, timed};

const ITEMS: usize = 1_000_000;

macro_rules! on_one_and_two_threads {
    ($($name:literal => $work:ident),* $(,)?) => {
        vec![$(
            Workload::new(
                concat!("fork-join, ", $name, ", one thread"),
                &[("fiber-tasks", $work::<Pool, 1>), ("rayon", $work::<rayon::ThreadPool, 1>)],
            ),
            Workload::new(
                concat!("fork-join, ", $name, ", two threads"),
                &[("fiber-tasks", $work::<Pool, 2>), ("rayon", $work::<rayon::ThreadPool, 2>)],
            ),
        )*]
    };
}

pub(crate) fn workloads() -> Vec<Workload> {
    on_one_and_two_threads![
        "sum of a million, split down to 64" => sum_in_memory,
        "sum of 65,536, split down to 64" => sum_in_cache,
        "quicksort of 200,000, split down to 32" => sort,
        "for-each over a million numbers" => update,
        "map-reduce over a million indices" => dot_product,
        "scope of 10,000 jobs" => jobs,
    ]
}

pub(crate) trait Forks: 'static {
    /// The pool lasts, so that the system has long since spread its threads.
    fn with(threads: usize) -> &'static Self;
    fn time(&self, work: impl FnOnce() + Send) -> Duration;
    fn join<A: Send, B: Send>(a: impl FnOnce() -> A + Send, b: impl FnOnce() -> B + Send)
    -> (A, B);
    fn for_each(numbers: &mut [u32], body: impl Fn(&mut u32) + Send + Sync);
    fn sum_over(length: usize, map: impl Fn(usize) -> u32 + Send + Sync) -> u32;
    fn spawn_each(numbers: &mut [u32], job: fn(&mut u32));
}

impl Forks for Pool {
    fn with(threads: usize) -> &'static Self {
        static POOLS: [OnceLock<Pool>; 2] = [const { OnceLock::new() }; 2];
        POOLS[threads - 1].get_or_init(|| Self::new(threads).unwrap())
    }

    fn time(&self, work: impl FnOnce() + Send) -> Duration {
        self.install(|| timed(work))
    }

    #[inline(always)]
    fn join<A: Send, B: Send>(
        a: impl FnOnce() -> A + Send,
        b: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        pool::join(a, b)
    }

    fn for_each(numbers: &mut [u32], body: impl Fn(&mut u32) + Send + Sync) {
        pool::for_each(numbers, body);
    }

    fn sum_over(length: usize, map: impl Fn(usize) -> u32 + Send + Sync) -> u32 {
        pool::map_reduce(0..length, map, || 0, u32::wrapping_add)
    }

    fn spawn_each(numbers: &mut [u32], job: fn(&mut u32)) {
        pool::scope(|s| numbers.iter_mut().for_each(|number| s.spawn(move || job(number))));
    }
}

impl Forks for rayon::ThreadPool {
    fn with(threads: usize) -> &'static Self {
        static POOLS: [OnceLock<rayon::ThreadPool>; 2] = [const { OnceLock::new() }; 2];
        POOLS[threads - 1]
            .get_or_init(|| rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap())
    }

    fn time(&self, work: impl FnOnce() + Send) -> Duration {
        self.install(|| timed(work))
    }

    #[inline(always)]
    fn join<A: Send, B: Send>(
        a: impl FnOnce() -> A + Send,
        b: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        rayon::join(a, b)
    }

    fn for_each(numbers: &mut [u32], body: impl Fn(&mut u32) + Send + Sync) {
        numbers.par_iter_mut().for_each(body);
    }

    fn sum_over(length: usize, map: impl Fn(usize) -> u32 + Send + Sync) -> u32 {
        (0..length).into_par_iter().map(map).reduce(|| 0, u32::wrapping_add)
    }

    fn spawn_each(numbers: &mut [u32], job: fn(&mut u32)) {
        rayon::scope(|s| numbers.iter_mut().for_each(|number| s.spawn(move |_| job(number))));
    }
}

fn sum_in_memory<P: Forks, const THREADS: usize>(rounds: u64) -> Duration {
    sum(P::with(THREADS), ITEMS as u64, rounds)
}

fn sum_in_cache<P: Forks, const THREADS: usize>(rounds: u64) -> Duration {
    sum(P::with(THREADS), 1 << 16, rounds)
}

fn sum<P: Forks>(pool: &P, length: u64, rounds: u64) -> Duration {
    /// Not inlined, so that both sides run the same instructions at the same address.
    #[inline(never)]
    fn leaf(numbers: &[u64]) -> u64 {
        numbers.iter().sum()
    }
    fn sum<P: Forks>(numbers: &[u64]) -> u64 {
        if numbers.len() <= 64 {
            return leaf(numbers);
        }
        let (left, right) = numbers.split_at(numbers.len() / 2);
        let (left, right) = P::join(|| sum::<P>(left), || sum::<P>(right));
        left + right
    }
    let numbers: Vec<u64> = (0..length).collect();
    let total = numbers.iter().sum();
    pool.time(|| (0..rounds).for_each(|_| assert_eq!(sum::<P>(black_box(&numbers)), total)))
}

fn sort<P: Forks, const THREADS: usize>(rounds: u64) -> Duration {
    #[inline(never)]
    fn partition(numbers: &mut [u32]) -> usize {
        let (last, mut lower) = (numbers.len() - 1, 0);
        let pivot = numbers[last];
        for index in 0..last {
            let is_lower = numbers[index] < pivot;
            numbers.swap(lower, index);
            lower += usize::from(is_lower);
        }
        numbers.swap(lower, last);
        lower
    }
    fn sort<P: Forks>(numbers: &mut [u32]) {
        if numbers.len() <= 32 {
            return numbers.sort_unstable();
        }
        let pivot = partition(numbers);
        let (left, right) = numbers.split_at_mut(pivot);
        P::join(|| sort::<P>(left), || sort::<P>(&mut right[1..]));
    }
    let xorshift = |&seed: &u32| {
        let mixed = seed ^ (seed << 13);
        let mixed = mixed ^ (mixed >> 17);
        Some(mixed ^ (mixed << 5))
    };
    let shuffled: Vec<u32> = std::iter::successors(Some(1), xorshift).take(200_000).collect();
    let mut numbers = shuffled.clone();
    let time = P::with(THREADS).time(|| {
        for _ in 0..rounds {
            numbers.copy_from_slice(&shuffled);
            sort::<P>(&mut numbers);
        }
    });
    assert!(numbers.is_sorted());
    time
}

fn update<P: Forks, const THREADS: usize>(rounds: u64) -> Duration {
    let mut numbers = vec![1; ITEMS];
    let time = P::with(THREADS)
        .time(|| (0..rounds).for_each(|_| P::for_each(black_box(&mut numbers), |n| *n += 1)));
    assert!(numbers.iter().all(|&n| u64::from(n) == rounds + 1));
    time
}

/// The body reaches its data through captured references, and checks bounds.
fn dot_product<P: Forks, const THREADS: usize>(rounds: u64) -> Duration {
    let (a, b) = black_box((vec![2_u32; ITEMS], vec![3_u32; ITEMS]));
    let product = || P::sum_over(black_box(ITEMS), |index| a[index].wrapping_mul(b[index]));
    P::with(THREADS).time(|| (0..rounds).for_each(|_| assert_eq!(product() as usize, 6 * ITEMS)))
}

fn jobs<P: Forks, const THREADS: usize>(rounds: u64) -> Duration {
    let mut numbers = vec![0; 10_000];
    let time = P::with(THREADS)
        .time(|| (0..rounds).for_each(|_| P::spawn_each(&mut numbers, |n| *n += 1)));
    assert!(numbers.iter().all(|&n| u64::from(n) == rounds));
    time
}
