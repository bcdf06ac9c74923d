//! The workloads under criterion, which tracks changes from run to run.

use criterion::Criterion;

fn main() {
    let mut criterion = Criterion::default().sample_size(20).configure_from_args();
    for workload in fiber_benches::workloads() {
        let mut group = criterion.benchmark_group(workload.name);
        for (name, run) in workload.contenders {
            group.bench_function(name, |bencher| bencher.iter_custom(run));
        }
        group.finish();
    }
    criterion.final_summary();
}
