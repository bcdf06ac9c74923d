//! Cancelling a pool's jobs, waiting for them, and asking where one runs.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Barrier, mpsc};
use std::thread;

use fiber_tasks::pool::{self, Pool};
use fiber_tasks::{TaskCancelled, run, sleep};
use fiber_test_support::{OnDrop, panic_of};

use crate::{AGES, MOMENT, hang};

#[test]
fn a_job_is_cancelled_from_any_thread() {
    let (pool, (report, reports)) = (Pool::new(2).unwrap(), mpsc::channel());
    type Cancel<'a> = &'a dyn Fn(&pool::JoinHandle<()>);
    let cancels: [Cancel<'_>; 4] = [
        &|job| job.cancel(),
        &|job| run(|| job.cancel()),
        &|job| pool.install(|| job.cancel()),
        &|job| thread::scope(|s| _ = s.spawn(|| job.cancel())),
    ];
    for cancel in cancels {
        let report = report.clone();
        let job = pool.spawn(move || {
            let _goodbye = OnDrop::new(|| (sleep(MOMENT), _ = report.send("ended")).1);
            report.send("started").unwrap();
            pool::join(hang, hang);
        });
        assert_eq!(reports.recv(), Ok("started"));
        let job = job.join_timeout(MOMENT).unwrap_err();
        cancel(&job);
        assert!(job.join_timeout(AGES).unwrap().unwrap_err().is::<TaskCancelled>());
        assert_eq!(reports.try_recv(), Ok("ended"));
    }
}

#[test]
fn a_cancellation_reaches_no_other_job() {
    Pool::new(1).unwrap().install(|| {
        let unstarted = pool::spawn(|| unreachable!("it was cancelled"));
        unstarted.cancel();
        assert!(unstarted.join().is_err_and(|payload| payload.is::<TaskCancelled>()));
        let finished = pool::spawn(|| 1);
        while !finished.is_finished() {
            sleep(MOMENT);
        }
        let next = pool::spawn(|| (sleep(5 * MOMENT), 2).1);
        sleep(MOMENT);
        finished.cancel();
        assert_eq!([finished, next].map(|job| job.join().unwrap()), [1, 2]);
    });
}

#[test]
fn each_thread_has_an_index() {
    let (pool, all_there) = (Pool::new(3).unwrap(), Arc::new(Barrier::new(3)));
    let meet = |_| {
        let all_there = Arc::clone(&all_there);
        pool.spawn(move || (all_there.wait(), pool::current_thread_index()).1)
    };
    let indices = [(); 3].map(meet).map(|job| job.join().unwrap().unwrap());
    assert!(BTreeSet::from(indices).into_iter().eq(0..pool.num_threads()));
    assert_eq!(pool.install(pool::current_num_threads), Some(3));
    assert_eq!((run(pool::current_thread_index), pool::current_num_threads()), (None, None));
}

#[test]
fn a_shutdown_waits_for_jobs_and_for_those_they_spawn() {
    fn chain(left: usize, done: Arc<AtomicUsize>) {
        sleep(MOMENT);
        done.fetch_add(1, Relaxed);
        if left > 1 {
            pool::spawn(move || chain(left - 1, done));
        }
    }
    let (pool, done) = (Pool::new(2).unwrap(), Arc::new(AtomicUsize::new(0)));
    for done in vec![done.clone(); 20] {
        pool.spawn(|| chain(5, done));
    }
    pool.shutdown();
    assert_eq!(done.load(Relaxed), 100);
}

#[test]
fn a_timed_shutdown_cancels_what_is_left() {
    let pool = Pool::new(2).unwrap();
    let endless = pool.spawn(hang);
    assert!(pool.shutdown_timeout(MOMENT).is_err() && endless.is_finished());
    assert!(Pool::new(1).unwrap().shutdown_timeout(AGES).is_ok());
}

#[test]
fn a_job_cannot_wait_for_its_own_pool() {
    let (pool, (sender, receiver)) = (Pool::new(1).unwrap(), fiber_tasks::shared::channel(1));
    let job = pool.spawn(move || panic_of(|| Pool::shutdown(receiver.recv().unwrap())));
    sender.send(pool).unwrap();
    assert!(job.join().unwrap().contains("own task"));
}

#[test]
fn a_recursion_through_the_pools_method_goes_depth_first() {
    fn most_tasks(pool: &Arc<Pool>, depth: u32) -> usize {
        if depth == 0 {
            return pool.counters().live_tasks();
        }
        let sides =
            [pool.clone(), pool.clone()].map(|own| pool.spawn(move || most_tasks(&own, depth - 1)));
        sides.map(|side| side.join().unwrap()).into_iter().max().unwrap()
    }
    let pool = Arc::new(Pool::new(1).unwrap());
    let most = pool.install(|| most_tasks(&pool, 13));
    assert!((13..2000).contains(&most), "{most} of 16,383 tasks were alive at once");
}

#[test]
fn scoped_jobs_that_never_block_share_tasks() {
    let (pool, tasks) = (Pool::new(1).unwrap(), std::sync::Mutex::new(BTreeSet::new()));
    let note = || _ = tasks.lock().unwrap().insert(fiber_tasks::current().unwrap().id());
    pool.install(|| pool::scope(|s| (0..10_000).for_each(|_| s.spawn(note))));
    assert!(tasks.into_inner().unwrap().len() < 5000);
}
