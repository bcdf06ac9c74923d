//! More tasks than there is address space for. The surplus fails, and the program goes on.

use std::hint::black_box;
use std::panic;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fiber_tasks::pool::{self, Pool};
use fiber_tasks::{run, sleep, spawn, spawn_blocking, yield_now};
use fiber_test_support::{OnDrop, isolated, message_of};

use crate::{AGES, MOMENT};

static RUNNING: AtomicUsize = AtomicUsize::new(0);

fn connection() {
    let _buffer = black_box(vec![0_u8; 4096]);
    RUNNING.fetch_add(1, Relaxed);
    let _end = OnDrop::new(|| _ = RUNNING.fetch_sub(1, Relaxed));
    sleep(AGES);
}

fn other_work() {
    assert_eq!(spawn_blocking(|| black_box(vec![1_u8; 4 << 20]).len()).join().unwrap(), 4 << 20);
}

/// Returns a number of tasks that do not fit.
fn tighten_the_limit() -> usize {
    // Printing thousands of reports would be most of the test.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        if !info.to_string().contains("could not start") {
            report(info);
        }
    }));
    #[cfg(target_pointer_width = "64")]
    rlimit::Resource::AS.set(1 << 30, 1 << 30).unwrap();
    if cfg!(target_pointer_width = "64") { 6000 } else { 16_000 }
}

#[test]
fn a_run_outlives_two_overloads() {
    isolated(|| {
        let count = tighten_the_limit();
        for _ in 0..2 {
            run(|| {
                let mut tasks: Vec<_> = (0..count).map(|_| spawn(connection)).collect();
                yield_now();
                other_work();
                tasks.retain(|task| task.is_finished());
                assert_eq!(RUNNING.load(Relaxed) + tasks.len(), count);
                assert!(RUNNING.load(Relaxed) > count / 3);
                let failure = tasks.pop().unwrap().join().unwrap_err();
                assert!(message_of(&*failure).contains("address space"));
            });
            assert_eq!(RUNNING.load(Relaxed), 0);
        }
    });
}

#[test]
fn a_pool_outlives_an_overload() {
    isolated(|| {
        let count = tighten_the_limit();
        let pool = Pool::new(2).unwrap();
        pool.install(|| {
            let jobs: Vec<_> = (0..count).map(|_| pool::spawn(connection)).collect();
            let failed = || jobs.iter().filter(|job| job.is_finished()).count();
            while RUNNING.load(Relaxed) + failed() < count {
                sleep(10 * MOMENT);
            }
            other_work();
            assert!((1..count * 2 / 3).contains(&failed()));
        });
        drop(pool);
        assert_eq!(RUNNING.load(Relaxed), 0);
    });
}
