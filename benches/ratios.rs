//! Prints the ratio table. Arguments select the workloads whose names contain them.
//!
//! A workload's contenders take turns, so that a change in the machine's speed hits all alike.

use std::env;
use std::time::Duration;

use fiber_benches::{Run, Workload, workloads};

const SAMPLES: usize = 31;
const SAMPLE_TIME: Duration = Duration::from_millis(20);

fn main() {
    let filters: Vec<String> =
        env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    println!("| Work | Contender | Median, ns | Quartiles, ns | Time against ours |");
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
    for _ in 0..SAMPLES {
        for ((&(_, run), &rounds), samples) in
            workload.contenders.iter().zip(&rounds).zip(&mut samples)
        {
            samples.push(run(rounds).as_secs_f64() * 1e9 / rounds as f64);
        }
    }
    samples.iter_mut().for_each(|samples| samples.sort_by(f64::total_cmp));
    let ours = samples[0][SAMPLES / 2];
    for (row, ((name, _), samples)) in workload.contenders.iter().zip(&samples).enumerate() {
        let [low, median, high] = [1, 2, 3].map(|quarter| samples[SAMPLES * quarter / 4]);
        let work = if row == 0 { workload.name } else { "" };
        let digits = |value: f64| if value < 10.0 { 2 } else { usize::from(value < 100.0) };
        let (time, ratio) = (digits(median), median / ours);
        println!(
            "| {work} | {name} | {median:.time$} | {low:.time$}–{high:.time$} | {ratio:.0$} |",
            digits(ratio)
        );
    }
}

/// The number of rounds that fills a sample.
fn calibrate(run: Run) -> u64 {
    let mut rounds = 1;
    while run(rounds) < SAMPLE_TIME {
        rounds *= 2;
    }
    rounds
}
