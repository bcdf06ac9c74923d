//! Prints the ratio table. Arguments select the workloads whose names contain them.
//!
//! A workload's contenders take turns, so that a change in the machine's speed hits all alike. The
//! samples come from several processes, because a loop of a few cycles can run half again as long
//! in one process as in the next.

use std::env;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use fiber_benches::{Run, Workload, workloads};

const PROCESSES: usize = 9;

/// The least time for one sample.
const SAMPLE_TIME: Duration = Duration::from_millis(5);

/// A process stops short of `MOST_SAMPLES` when it has taken `ENOUGH_TIME`.
const MOST_SAMPLES: usize = 21;
const ENOUGH_TIME: Duration = Duration::from_secs(2);

/// Names the workload that a child process is to sample.
const CHILD: &str = "FIBER_BENCH_WORKLOAD";

fn main() {
    if let Ok(name) = env::var(CHILD) {
        return sample(
            workloads().iter().find(|workload| workload.name == name).expect("a known workload"),
        );
    }
    let filters: Vec<String> =
        env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    println!("| Work | Contender | Quiet | Against ours | Median | Against ours |");
    println!("|---|---|--:|--:|--:|--:|");
    for workload in workloads() {
        if filters.is_empty() || filters.iter().any(|filter| workload.name.contains(filter)) {
            report(&workload, &gather(&workload));
        }
    }
}

/// Prints nanoseconds for a round, a line for each contender in turn.
fn sample(workload: &Workload) {
    let runs: Vec<(Run, u64)> =
        workload.contenders.iter().map(|&(_, run)| (run, calibrate(run))).collect();
    let start = Instant::now();
    let turns = (0..MOST_SAMPLES).take_while(|_| start.elapsed() < ENOUGH_TIME);
    let samples: Vec<f64> = turns
        .flat_map(|_| &runs)
        .map(|&(run, rounds)| run(rounds).as_secs_f64() * 1e9 / rounds as f64)
        .collect();
    samples.iter().for_each(|sample| println!("{sample}"));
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

/// Each contender's samples, sorted.
fn gather(workload: &Workload) -> Vec<Vec<f64>> {
    let mut samples = vec![Vec::new(); workload.contenders.len()];
    for _ in 0..PROCESSES {
        let mut command = Command::new(env::current_exe().expect("the program has a path"));
        let child = command
            .env(CHILD, workload.name)
            .stderr(Stdio::inherit())
            .output()
            .expect("it can run");
        assert!(child.status.success(), "{} failed", workload.name);
        for (line, contender) in
            String::from_utf8_lossy(&child.stdout).lines().zip((0..samples.len()).cycle())
        {
            samples[contender].push(line.parse().expect("a sample"));
        }
    }
    samples.iter_mut().for_each(|samples| samples.sort_by(f64::total_cmp));
    samples
}

/// "Quiet" is the first decile. On a shared machine the median also holds the neighbours' load.
fn report(workload: &Workload, samples: &[Vec<f64>]) {
    for (row, ((name, _), own)) in workload.contenders.iter().zip(samples).enumerate() {
        let work = if row == 0 { workload.name } else { "" };
        let [quiet, median] = [own.len() / 10, own.len() / 2].map(|rank| {
            format!("{} | {}", time(own[rank]), three_digits(own[rank] / samples[0][rank]))
        });
        println!("| {work} | {name} | {quiet} | {median} |");
    }
}

fn time(nanoseconds: f64) -> String {
    match nanoseconds {
        ..1e3 => format!("{} ns", three_digits(nanoseconds)),
        1e3..1e6 => format!("{} µs", three_digits(nanoseconds / 1e3)),
        _ => format!("{} ms", three_digits(nanoseconds / 1e6)),
    }
}

fn three_digits(value: f64) -> String {
    format!("{value:.*}", usize::from(value < 10.0) + usize::from(value < 100.0))
}
