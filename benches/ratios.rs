//! Prints the ratio table. Arguments select the workloads whose names contain them.
//!
//! A workload's contenders take turns, so that a change in the machine's speed hits all alike. The
//! samples come from several processes, because a loop of a few cycles can run half again as long
//! in one process as in the next. A time is the median at each placement, averaged over those.

use std::env;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use fiber_benches::{Run, Workload, workloads};

const PROCESSES: usize = 9;

/// The least time for one sample. A contender with several placements has a fifth of it for each.
const SAMPLE_TIME: Duration = Duration::from_millis(5);

/// A process stops short of `MAX_SAMPLES` when it has taken `ENOUGH_TIME`.
const MAX_SAMPLES: usize = 21;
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
    println!("| Work | Contender | Median | Against ours |");
    println!("|---|---|--:|--:|");
    for workload in workloads() {
        if filters.is_empty() || filters.iter().any(|filter| workload.name.contains(filter)) {
            report(&workload, &gather(&workload));
        }
    }
}

/// Prints nanoseconds for a round, a line for each placement of each contender in turn.
fn sample(workload: &Workload) {
    let calibrated = |runs: &Vec<Run>| {
        let time = if runs.len() > 1 { SAMPLE_TIME / 5 } else { SAMPLE_TIME };
        let rounds = calibrate(runs[0], time);
        runs.clone().into_iter().map(move |run| (run, rounds))
    };
    let runs: Vec<(Run, u64)> =
        workload.contenders.iter().flat_map(|(_, runs)| calibrated(runs)).collect();
    let start = Instant::now();
    let turns = (0..MAX_SAMPLES).take_while(|_| start.elapsed() < ENOUGH_TIME);
    let samples: Vec<f64> = turns
        .flat_map(|_| &runs)
        .map(|&(run, rounds)| run(rounds).as_secs_f64() * 1e9 / rounds as f64)
        .collect();
    samples.iter().for_each(|sample| println!("{sample}"));
}

/// The number of rounds that fills a sample.
fn calibrate(run: Run, time: Duration) -> u64 {
    let mut rounds = 1;
    // The first run pays for cold caches and lazy set-up.
    run(rounds);
    while run(rounds) < time {
        rounds *= 2;
    }
    rounds
}

/// The samples at each placement of each contender, sorted.
fn gather(workload: &Workload) -> Vec<Vec<f64>> {
    let mut samples =
        vec![Vec::new(); workload.contenders.iter().map(|(_, runs)| runs.len()).sum()];
    for _ in 0..PROCESSES {
        let mut command = Command::new(env::current_exe().expect("the program has a path"));
        let child = command
            .env(CHILD, workload.name)
            .stderr(Stdio::inherit())
            .output()
            .expect("it can run");
        assert!(child.status.success(), "{} failed", workload.name);
        for (line, run) in
            String::from_utf8_lossy(&child.stdout).lines().zip((0..samples.len()).cycle())
        {
            samples[run].push(line.parse().expect("a sample"));
        }
    }
    samples.iter_mut().for_each(|samples| samples.sort_by(f64::total_cmp));
    samples
}

fn report(workload: &Workload, samples: &[Vec<f64>]) {
    let mut medians = samples.iter().map(|samples| samples[samples.len() / 2]);
    let mut ours = None;
    for (name, runs) in &workload.contenders {
        let own = medians.by_ref().take(runs.len()).sum::<f64>() / runs.len() as f64;
        let work = if ours.is_none() { workload.name } else { "" };
        println!(
            "| {work} | {name} | {} | {} |",
            time(own),
            three_digits(own / *ours.get_or_insert(own))
        );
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
