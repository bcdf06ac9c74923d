//! Forks that end early: by a panic, a cancellation, a timeout, a shutdown or a generator's drop.

use std::cell::RefCell;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};

use async_channel::bounded;
use fiber_context::Generator;
use fiber_tasks::pool::{self, Pool, join};
use fiber_tasks::{TaskCancelled, run, sleep, spawn, timeout, wait, yield_now};
use fiber_test_support::{OnDrop, panic_of};

use crate::forks::{Borrower, fail, in_pools, sum};
use crate::{MOMENT, hang};

#[test]
fn a_panic_cancels_what_borrows_and_waits_for_it() {
    let forks: [fn(&Borrower); 2] = [
        |b| _ = join(|| (b.await_start(), fail("owner")), || b.hang()),
        |b| pool::scope(|s| _ = (s.spawn(|| b.hang()), b.await_start(), fail("owner"))),
    ];
    in_pools(|pool| {
        for fork in forks {
            let borrower = Borrower::default();
            assert_eq!(panic_of(|| pool.install(|| fork(&borrower))), "owner");
            assert!(borrower.has_ended());
        }
    });
}

#[test]
fn a_panic_of_the_second_half_or_of_a_job_comes_after_the_others_end() {
    in_pools(|pool| {
        let ended = AtomicUsize::new(0);
        let slow = || (sleep(5 * MOMENT), ended.fetch_add(1, SeqCst)).0;
        assert_eq!(panic_of(|| pool.install(|| join(slow, || panic!("half")))), "half");
        let jobs =
            || pool::scope(|s| _ = (s.spawn(slow), s.spawn(|| panic!("job")), s.spawn(slow)));
        assert_eq!(panic_of(|| pool.install(jobs)), "job");
        assert_eq!(ended.load(SeqCst), 3);
        assert_eq!(panic_of(|| pool.install(|| join(|| (slow(), fail("a")), || panic!("b")))), "a");
    });
}

#[test]
fn captures_and_results_are_dropped_once_however_a_join_ends() {
    let endings: [fn(); 4] =
        [|| (), || sleep(MOMENT), || fail("at once"), || (sleep(MOMENT), fail("late")).1];
    in_pools(|pool| {
        for (a, b) in endings.into_iter().flat_map(|a| endings.map(|b| (a, b))) {
            let counted = Arc::new(());
            let half = |ending: fn()| {
                let value = counted.clone();
                move || (ending(), value)
            };
            drop(catch_unwind(AssertUnwindSafe(|| pool.install(|| join(half(a), half(b))))));
            assert_eq!(Arc::strong_count(&counted), 1);
        }
    });
}

/// Each blocks until it is cancelled, with a borrower in another task.
const HANGING_FORKS: [fn(&Borrower); 6] = [
    |b| _ = join(hang, || b.hang()),
    |b| _ = join(|| b.await_start(), || b.hang()),
    |b| _ = join(hang, || join(hang, || b.hang())),
    |b| pool::scope(|s| s.spawn(|| s.spawn(|| b.hang()))),
    |b| pool::scope(|s| (s.spawn(|| b.hang()), hang()).1),
    |b| pool::for_each(0..20, |n| if n == 13 { b.hang() } else { hang() }),
];

#[test]
fn a_cancellation_reaches_what_borrows_and_waits_for_it() {
    in_pools(|pool| {
        for fork in HANGING_FORKS {
            let borrower = Borrower::default();
            run(|| {
                fiber_tasks::scope(|s| {
                    let caller = s.spawn(|| pool.install(|| fork(&borrower)));
                    borrower.await_start();
                    caller.cancel();
                    assert!(caller.join().unwrap_err().is::<TaskCancelled>());
                    assert!(borrower.has_ended());
                });
            });
        }
    });
}

#[test]
fn a_shutdown_reaches_what_borrows_and_waits_for_it() {
    for (fork, threads) in HANGING_FORKS.into_iter().flat_map(|fork| [(fork, 1), (fork, 3)]) {
        let (pool, borrower) = (Pool::new(threads).unwrap(), Arc::new(Borrower::default()));
        let lent = borrower.clone();
        let owner = pool.spawn(move || {
            let _end = OnDrop::new(|| assert!(lent.has_ended()));
            fork(&lent);
        });
        run(|| borrower.await_start());
        drop(pool);
        assert!(owner.join().unwrap_err().is::<TaskCancelled>());
    }
}

#[test]
fn a_cancelled_install_does_not_wait_for_a_busy_pool() {
    let (pool, (release, released)) = (Pool::new(1).unwrap(), mpsc::channel());
    let (pool, began) = (Rc::new(pool), Arc::new(Barrier::new(2)));
    let begins = began.clone();
    pool.spawn(move || (begins.wait(), released.recv()));
    began.wait();
    let shared = pool.clone();
    run(|| {
        let caller = spawn(move || shared.install(|| unreachable!()));
        yield_now();
        caller.cancel();
        assert!(caller.join().unwrap_err().is::<TaskCancelled>());
    });
    release.send(()).unwrap();
}

/// Suspends in a fork whose other party reads the generator's stack once `go` is closed.
fn suspended_in_a_fork(
    scoped: bool,
    go: async_channel::Receiver<()>,
    report: mpsc::Sender<u32>,
) -> Generator<()> {
    let mut generator = Generator::new(move |y| {
        let local = [7_u32; 100];
        let (started, start) = bounded(1);
        let borrower = || {
            let _read =
                OnDrop::new(|| report.send(std::hint::black_box(&local).iter().sum()).unwrap());
            started.try_send(()).unwrap();
            _ = wait(go.recv());
        };
        let suspend = || wait(start.recv()).map(|()| y.suspend(())).unwrap();
        if scoped {
            pool::scope(|s| (s.spawn(borrower), suspend()).1);
        } else {
            join(suspend, borrower);
        }
    });
    generator.next().unwrap();
    generator
}

#[test]
fn a_generator_in_a_fork_may_be_resumed_dropped_or_forgotten() {
    in_pools(|pool| {
        for scoped in [false, true] {
            pool.install(|| {
                let ((report, reports), (closer, go)) = (mpsc::channel(), bounded(1));
                let [resumed, dropped, forgotten] =
                    [(); 3].map(|()| suspended_in_a_fork(scoped, go.clone(), report.clone()));
                drop(dropped);
                assert_eq!(reports.try_recv(), Ok(700));
                mem::forget(forgotten);
                // These would get any stack that was given up.
                for _ in 0..4 {
                    Generator::new(|y| y.suspend(std::hint::black_box(&mut [9_u8; 9000])[0]))
                        .next();
                }
                drop(closer);
                assert_eq!(spawn(|| resumed.count()).join().unwrap(), 0);
                for _ in 0..2 {
                    let next = || reports.try_recv().map_err(|_| sleep(MOMENT)).ok();
                    assert_eq!(std::iter::repeat_with(next).flatten().next(), Some(700));
                }
            });
        }
    });
}

#[test]
fn joins_in_generators_end_in_any_order() {
    fn nested(depth: u32, y: &fiber_context::Yielder<(), u32>) -> u32 {
        let inner =
            || (y.suspend(0), if depth == 0 { 0 } else { nested(depth - 1, y) }, y.suspend(0)).1;
        let (inner, own) = join(inner, || depth);
        inner + own
    }
    in_pools(|pool| {
        let total = pool.install(|| {
            let mut live: Vec<_> =
                (0..40).map(|n| Generator::new(move |y| y.suspend(nested(n % 8, y)))).collect();
            let mut total = 0;
            while !live.is_empty() {
                live.retain_mut(|generator| generator.next().map(|n| total += n).is_some());
                live.reverse();
            }
            total
        });
        assert_eq!(total, 5 * (1 + 3 + 6 + 10 + 15 + 21 + 28));
    });
}

#[test]
fn a_generator_in_a_fork_may_outlive_its_pool() {
    thread_local!(static KEPT: RefCell<Vec<Generator<()>>> = const { RefCell::new(Vec::new()) });
    for (scoped, threads) in [(false, 1), (true, 1), (false, 2), (true, 2)] {
        let ((report, reports), (_open, go)) = (mpsc::channel(), bounded(1));
        let wrapper = |thread: pool::PoolThread<'_>| (thread.run(), drop(KEPT.take())).0;
        let pool = Pool::builder().threads(threads).around_thread(wrapper).build().unwrap();
        pool.install(|| {
            mem::forget(suspended_in_a_fork(scoped, go.clone(), report.clone()));
            let kept = suspended_in_a_fork(scoped, go, report);
            KEPT.with_borrow_mut(|all| all.push(kept));
        });
        drop(pool);
        assert_eq!(reports.try_iter().collect::<Vec<_>>(), [700, 700]);
    }
}

#[test]
fn destructors_may_fork_during_a_shutdown() {
    let numbers: [u64; 16] = std::array::from_fn(|n| n as u64);
    for (threads, panics_first) in [(1, false), (3, false), (1, true), (3, true)] {
        let (pool, (events, received)) = (Pool::new(threads).unwrap(), mpsc::channel());
        pool.spawn(move || {
            let _flush = OnDrop::new(|| {
                // After a panic, the shutdown begins while the halves are out.
                let leaf = || (sleep(MOMENT), events.send(0).unwrap(), sleep(20 * MOMENT)).0;
                let total = sum(&numbers, &leaf);
                pool::scope(|s| s.spawn(|| (sleep(MOMENT), events.send(total).unwrap()).0));
            });
            assert!(!panics_first);
            events.send(0).unwrap();
            hang();
        });
        received.recv().unwrap();
        drop(pool);
        assert_eq!(received.try_iter().last(), Some(120));
    }
}

#[test]
fn a_timeout_reaches_what_borrows_and_waits_for_it() {
    in_pools(|pool| {
        for fork in HANGING_FORKS {
            let inside = |b: &Borrower, limit| pool.install(|| timeout(limit, || fork(b)));
            let outside = |b: &Borrower, limit| run(|| timeout(limit, || pool.install(|| fork(b))));
            for timed in [&inside as &dyn Fn(&Borrower, _) -> _, &outside] {
                // On a busy machine, a short limit can pass before the borrower starts.
                let reached = (1..12).any(|power| {
                    let borrower = Borrower::default();
                    assert!(timed(&borrower, MOMENT * (1 << power)).is_err());
                    assert_eq!(borrower.has_started(), borrower.has_ended());
                    borrower.has_ended()
                });
                assert!(reached);
            }
        }
    });
}

#[test]
fn a_half_on_the_same_thread_does_not_see_its_owners_cancellation_as_an_error() {
    let (sender, receiver) = bounded::<()>(1);
    let saw = AtomicUsize::new(0);
    let halves = || {
        join(move || (hang(), drop(sender)), || (wait(receiver.recv()), saw.fetch_add(1, SeqCst)))
    };
    assert!(Pool::new(1).unwrap().install(|| timeout(10 * MOMENT, halves).is_err()));
    assert_eq!(saw.load(SeqCst), 0);
}

#[test]
fn a_panic_may_drop_a_generator_that_is_in_a_fork() {
    in_pools(|pool| {
        for scoped in [false, true] {
            let ((report, reports), (_open, go)) = (mpsc::channel(), bounded(1));
            let owner = || (suspended_in_a_fork(scoped, go, report), fail("owner")).1;
            assert_eq!(panic_of(|| pool.install(owner)), "owner");
            assert_eq!(reports.try_recv(), Ok(700));
        }
    });
}

/// None of these ever blocks, or ends.
const COMPUTATIONS: [fn(); 3] = [
    || loop {
        join(|| (), || ());
    },
    || {
        fn tree(depth: u32) {
            if depth > 0 {
                join(|| tree(depth - 1), || tree(depth - 1));
            }
        }
        tree(60);
    },
    || pool::for_each(0..usize::MAX, |n| _ = std::hint::black_box(n)),
];

#[test]
fn a_computation_that_never_blocks_can_be_timed_out_and_shut_down() {
    for (compute, threads) in
        COMPUTATIONS.into_iter().flat_map(|compute| [(compute, 1), (compute, 3)])
    {
        let pool = Pool::builder().threads(threads).stack_size(1 << 20).build().unwrap();
        assert!(pool.install(|| timeout(5 * MOMENT, compute)).is_err());
        assert!(run(|| timeout(5 * MOMENT, || pool.install(compute))).is_err());
        let endless = pool.spawn(compute);
        pool.install(|| sleep(5 * MOMENT));
        drop(pool);
        assert!(endless.join().unwrap_err().is::<TaskCancelled>());
    }
}

/// On one thread, as another may go on forking for as long as the system holds up this one.
#[test]
fn a_cancelled_tree_of_forks_stops_growing() {
    type Leaf<'a> = &'a (dyn Fn() + Sync);
    fn joins(depth: u32, leaf: Leaf<'_>) {
        let half = || joins(depth - 1, leaf);
        if depth == 0 { leaf() } else { _ = join(half, half) }
    }
    fn scopes(depth: u32, leaf: Leaf<'_>) {
        let job = || scopes(depth - 1, leaf);
        if depth == 0 { leaf() } else { pool::scope(|s| (0..4).for_each(|_| s.spawn(job))) }
    }
    const IN_TIME: usize = 500;
    let trees: [fn(Leaf<'_>); 3] = [
        |leaf| pool::for_each(0..4096, |_| leaf()),
        |leaf| joins(12, leaf),
        |leaf| scopes(6, leaf),
    ];
    for tree in trees {
        let (started, (enough, has_enough)) = (AtomicUsize::new(0), bounded::<()>(1));
        let leaf = || {
            if started.fetch_add(1, SeqCst) == IN_TIME {
                enough.close();
            }
            hang();
        };
        Pool::new(1).unwrap().install(|| {
            fiber_tasks::scope(|s| {
                let root = s.spawn(|| tree(&leaf));
                _ = wait(has_enough.recv());
                root.cancel();
                assert!(root.join().unwrap_err().is::<TaskCancelled>());
            });
        });
        let started = started.into_inner();
        assert!(started < 2 * IN_TIME, "{started} leaves started");
    }
}

#[test]
fn a_cancelled_halfs_destructor_may_wait_for_a_half_further_out() {
    let ((sender, receiver), (started, start)) = (bounded(1), bounded(1));
    let flushes = || {
        let _flush = OnDrop::new(|| wait(receiver.recv()).unwrap());
        started.try_send(()).unwrap();
        hang();
    };
    let inner = || panic_of(|| join(|| (wait(start.recv()), fail("inner")), flushes));
    let (message, _) = Pool::new(1).unwrap().install(|| {
        let middle = || join(inner, yield_now).0;
        join(|| join(middle, yield_now).0, || sender.try_send(()))
    });
    assert_eq!(message, "inner");
}
