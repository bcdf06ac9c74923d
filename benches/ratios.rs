//! Prints the ratio table. Arguments select the workloads whose names contain them.
//!
//! A workload's contenders take turns, so that a change in the machine's speed hits all alike.

use std::env;
use std::time::{Duration, Instant};

use fiber_benches::{Run, Workload, workloads};

/// The least time for one sample.
const SAMPLE_TIME: Duration = Duration::from_millis(5);

/// A workload stops short of `MOST_SAMPLES` when it has taken `ENOUGH_TIME`.
const MOST_SAMPLES: usize = 201;
const ENOUGH_TIME: Duration = Duration::from_secs(15);

fn main() {
    let filters: Vec<String> =
        env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    println!("| Work | Contender | Median | Best | Median against ours |");
    println!("|---|---|--:|--:|--:|");
    for workload in workloads() {
        if filters.is_empty() || filters.iter().any(|filter| workload.name.contains(filter)) {
            report(&workload);
        }
    }
}

fn report(workload: &Workload) {
    let rounds: Vec<u64> = workload.contenders.iter().map(|&(_, run)| calibrate(run)).collect();
    let mut samples = vec![Vec::new(); rounds.len()];
    let start = Instant::now();
    while samples[0].len() < MOST_SAMPLES && start.elapsed() < ENOUGH_TIME {
        for ((&(_, run), &rounds), samples) in
            workload.contenders.iter().zip(&rounds).zip(&mut samples)
        {
            samples.push(run(rounds).as_secs_f64() * 1e9 / rounds as f64);
        }
    }
    samples.iter_mut().for_each(|samples| samples.sort_by(f64::total_cmp));
    let median = |samples: &[f64]| samples[samples.len() / 2];
    for (row, ((name, _), own)) in workload.contenders.iter().zip(&samples).enumerate() {
        let work = if row == 0 { workload.name } else { "" };
        let ratio = three_digits(median(own) / median(&samples[0]));
        println!("| {work} | {name} | {} | {} | {ratio} |", time(median(own)), time(own[0]));
    }
}

fn time(nanoseconds: f64) -> String {
    match nanoseconds {
        ..1e6 => format!("{} ns", three_digits(nanoseconds)),
        _ => format!("{} ms", three_digits(nanoseconds / 1e6)),
    }
}

fn three_digits(value: f64) -> String {
    format!("{value:.*}", usize::from(value < 10.0) + usize::from(value < 100.0))
}

/// The number of rounds that fills a sample.
fn calibrate(run: Run) -> u64 {
    let mut rounds = 1;
    // The first run pays for cold caches and lazy set-up.
    run(rounds);
    while run(rounds) < SAMPLE_TIME {
        rounds *= 2;
    }
    rounds
}
