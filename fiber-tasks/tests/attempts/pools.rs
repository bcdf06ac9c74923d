//! Attempts on a pool's end, on interruptions, on dumps, and on what tasks share between threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::task::{Context, Wake, Waker};
use std::time::Duration;
use std::{mem, thread};

use fiber_context::{Fiber, Generator};
use fiber_tasks::pool::{self, Pool, PoolThread, join};
use fiber_tasks::shared::{self, channel};
use fiber_tasks::{
    TaskCancelled, TurnHooks, dump, run, select, sleep, spawn, timeout, uninterrupted,
    with_turn_hooks, yield_now,
};
use fiber_test_support::{OnDrop, expect_abort, isolated};

use crate::{hang, settle};

const MOMENT: Duration = Duration::from_millis(1);

/// For what must not happen, and so is waited for in vain.
const A_WHILE: Duration = Duration::from_millis(100);

/// For what must happen.
const AGES: Duration = Duration::from_secs(30);

#[test]
fn a_destructor_may_wait_for_the_captures_of_a_half_that_a_shutdown_keeps_from_starting() {
    let (pool, (report, reports)) = (Pool::new(1).unwrap(), mpsc::channel());
    let (give, given) = channel::<Pool>(1);
    let owner = pool.spawn(move || {
        let (pool, (sender, receiver)) = (given.recv(), channel::<()>(0));
        let first = || {
            let _drain = OnDrop::new(|| report.send(receiver.recv_timeout(AGES)).unwrap());
            // The inner half starts first.
            join(hang, || drop(pool));
        };
        join(first, move || (hang(), drop(sender)));
    });
    give.send(pool).unwrap();
    assert_eq!(reports.recv().unwrap(), Err(shared::RecvError::Closed));
    assert!(owner.join().unwrap_err().is::<TaskCancelled>());
}

#[test]
fn a_destructor_may_wait_for_the_captures_of_a_half_that_a_cancellation_keeps_from_starting() {
    let (pool, (report, reports)) = (Pool::new(1).unwrap(), mpsc::channel());
    let (give, given) = channel::<Arc<pool::JoinHandle<()>>>(1);
    let owner = Arc::new(pool.spawn(move || {
        let (owner, (sender, receiver)) = (given.recv().unwrap(), channel::<()>(0));
        let first = || {
            let _drain = OnDrop::new(|| report.send(receiver.recv_timeout(AGES)).unwrap());
            join(hang, || owner.cancel());
        };
        join(first, move || (hang(), drop(sender)));
    }));
    give.send(owner).unwrap();
    assert_eq!(reports.recv().unwrap(), Err(shared::RecvError::Closed));
}

#[test]
fn no_thread_stops_while_another_has_a_job_that_may_borrow_its_thread_locals() {
    let (stopped, stops) = shared::unbounded();
    let wrapper = move |thread: PoolThread<'_>| (thread.run(), _ = stopped.send(())).0;
    let pool = Pool::builder().threads(2).around_thread(wrapper).build().unwrap();
    let ((report, reports), (started, start)) = (mpsc::channel(), mpsc::channel());
    pool.spawn(move || {
        started.send(()).unwrap();
        // The other thread finishes a round of the shutdown, which this one does not see begin.
        thread::sleep(A_WHILE);
        let (taken, is_taken) = mpsc::channel();
        let capture = OnDrop::new(move || {
            _ = taken.send(());
            report.send(uninterrupted(|| stops.recv_timeout(A_WHILE)).is_ok()).unwrap();
        });
        let mut generator =
            Generator::new(|y| pool::scope(|s| (s.spawn(|| drop(capture)), y.suspend(())).1));
        generator.next();
        mem::forget(generator);
        _ = is_taken.recv_timeout(A_WHILE);
    });
    start.recv().unwrap();
    drop(pool);
    assert_eq!(reports.recv(), Ok(false));
}

#[test]
fn a_timeout_in_uninterrupted_does_not_use_up_a_cancellation() {
    run(|| {
        let task = spawn(|| {
            assert!(uninterrupted(|| (settle(), timeout(Duration::ZERO, hang)).1).is_err());
            let (_, closed) = channel::<()>(0);
            closed.recv()
        });
        yield_now();
        task.cancel();
        assert!(task.join().unwrap_err().is::<TaskCancelled>());
    });
}

/// A waker that owns something, as that of an executor owns its task.
struct Owns<T>(T);

impl<T> Wake for Owns<T> {
    fn wake(self: Arc<Self>) {
        drop(self);
    }
}

fn poll_owning<F: Future>(future: Pin<&mut F>, owned: impl Send + Sync + 'static) -> bool {
    future.poll(&mut Context::from_waker(&Waker::from(Arc::new(Owns(owned))))).is_ready()
}

fn ends(f: impl FnOnce() + Send + 'static) -> bool {
    let (end, ended) = mpsc::channel();
    thread::spawn(move || (f(), end.send(())));
    ended.recv_timeout(AGES).is_ok()
}

#[test]
fn a_replaced_waker_may_own_the_pool_of_its_handle() {
    assert!(ends(|| {
        let pool = Pool::new(1).unwrap();
        let mut handle = pool.spawn(hang);
        assert!(!poll_owning(Pin::new(&mut handle), pool));
        assert!(handle.join().unwrap_err().is::<TaskCancelled>());
    }));
}

#[test]
fn a_destructor_may_dump_a_pool_that_shuts_down() {
    let (pool, (report, reports)) = (Pool::new(1).unwrap(), mpsc::channel());
    pool.spawn(move || {
        let _dump = OnDrop::new(|| report.send(dump().to_string()).unwrap());
        report.send(String::new()).unwrap();
        hang();
    });
    reports.recv().unwrap();
    drop(pool);
    let text = reports.recv().unwrap();
    assert!(!text.contains("stalled"), "{text}");
}

#[test]
fn a_raw_fiber_may_fork_under_a_timeout_in_a_generator() {
    isolated(|| {
        Pool::new(1).unwrap().install(|| {
            let fiber = || {
                Fiber::<()>::new(|caller, ()| {
                    let slow = || (OnDrop::new(|| sleep(5 * MOMENT)), hang());
                    _ = catch_unwind(|| join(hang, slow));
                    (caller.unwrap(), ())
                })
            };
            let mut generator = Generator::new(move |y| {
                y.suspend(timeout(20 * MOMENT, || (fiber().resume(()), hang())).is_err())
            });
            assert_eq!(generator.next(), Some(true));
        });
    });
}

#[test]
fn cancelled_and_dumped_tasks_lose_no_message_permit_or_lock() {
    let pool = Pool::new(3).unwrap();
    for capacity in [0, 0, 1, 2] {
        let ((first, firsts), (second, seconds)) = (channel(capacity), channel(capacity));
        let (lock, slots) = (shared::RwLock::new(0), shared::Semaphore::new(2));
        let (sent, received) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let step = |role: usize| match role % 6 {
            0 => _ = first.send(1).map(|()| sent.fetch_add(1, SeqCst)),
            1 => _ = received.fetch_add(firsts.recv().unwrap(), SeqCst),
            2 => select! {
                _ = send(first, &mut Some(1)) => _ = sent.fetch_add(1, SeqCst),
                _ = send(second, &mut Some(1)) => _ = sent.fetch_add(1, SeqCst),
                n = recv(seconds) => _ = received.fetch_add(n.unwrap(), SeqCst),
            },
            3 => select! {
                n = recv(firsts) => _ = received.fetch_add(n.unwrap(), SeqCst),
                n = recv(seconds) => _ = received.fetch_add(n.unwrap(), SeqCst),
            },
            4 => drop((slots.acquire(), lock.write(), yield_now())),
            _ => drop((lock.read(), yield_now())),
        };
        let work = |role| loop {
            _ = timeout(MOMENT / 8, || join(|| step(role), || step(role + 3)));
        };
        for round in 1..10 {
            let all = || pool.install(|| pool::for_each(0..12, work));
            run(|| {
                fiber_tasks::scope(|s| {
                    s.spawn(|| assert!(timeout(round * MOMENT, all).is_err()));
                    s.spawn(|| (sleep(MOMENT), pool.dump()).0);
                });
            });
        }
        let left = firsts.try_iter().chain(seconds.try_iter()).count();
        assert_eq!(sent.load(SeqCst), received.load(SeqCst) + left);
        assert!(lock.try_write().is_some() && slots.available_permits() == 2);
    }
}

#[test]
fn the_next_initialiser_runs_after_a_panic_a_timeout_and_a_drop() {
    let (cell, pool) = (Arc::new(shared::OnceLock::new()), Pool::new(2).unwrap());
    let own = cell.clone();
    pool.install(|| {
        let mut generator = Generator::new(move |y| _ = own.get_or_init(|| (y.suspend(()), 0).1));
        generator.next();
        let panics = || catch_unwind(AssertUnwindSafe(|| cell.get_or_init(|| panic!("first"))));
        let hangs = || timeout(MOMENT, || cell.get_or_init(|| (hang(), 0).1));
        let (_, failures) =
            join(|| (yield_now(), drop(generator)), || join(|| panics().is_err(), hangs));
        assert!(failures.0 && failures.1.is_err());
        pool::for_each(0..8, |_| assert_eq!(*cell.get_or_init(|| (yield_now(), 7).1), 7));
    });
}

// On Windows the other threads are gone before those destructors run.
#[cfg(unix)]
#[test]
fn a_thread_locals_destructor_may_fork_as_a_task_exits_the_process() {
    use std::{any::Any, cell::Cell, process};

    use fiber_test_support::expect_death;

    thread_local!(static LATE: Cell<Option<Box<dyn Any>>> = const { Cell::new(None) });
    let exits = || {
        Pool::new(2).unwrap().install(|| {
            let mut generator = Generator::new(|y| _ = join(|| y.suspend(()), hang));
            generator.next();
            let forks = OnDrop::new(|| assert_eq!(join(|| sleep(MOMENT), || 1), ((), 1)));
            LATE.set(Some(Box::new((generator, forks))));
            join(|| process::exit(7), hang);
        });
    };
    expect_death(exits, |child| assert_eq!(child.status.code(), Some(7), "{child}"));
}

#[test]
fn a_replaced_waker_may_own_an_end_of_its_channel() {
    assert!(ends(|| {
        let (sender, receiver) = channel::<()>(0);
        let mut receive = pin!(receiver.recv_async());
        assert!(!poll_owning(receive.as_mut(), sender));
        poll_owning(receive.as_mut(), ());
    }));
}

#[test]
fn a_dropped_futures_waker_may_own_an_end_of_its_channel() {
    assert!(ends(|| {
        let (sender, receiver) = channel::<()>(0);
        assert!(!poll_owning(pin!(receiver.recv_async()), sender));
    }));
}

#[test]
fn a_panic_hook_may_dump_a_pool() {
    isolated(|| {
        static DUMPS: AtomicUsize = AtomicUsize::new(0);
        std::panic::set_hook(Box::new(|_| {
            _ = DUMPS.fetch_add(dump().tasks().count().min(1), SeqCst)
        }));
        Pool::new(2).unwrap().install(|| {
            let tasks = [(); 2].map(|()| spawn(|| panic!("task")));
            assert!(tasks.into_iter().all(|task| task.join().is_err()));
        });
        assert_eq!(DUMPS.load(SeqCst), 2);
    });
}

#[test]
fn a_hook_that_waits_for_a_shared_lock_aborts() {
    static LOCK: shared::Mutex<()> = shared::Mutex::new(());
    struct Locks;
    impl TurnHooks for Locks {
        fn begin_turn(&mut self) {}
        fn end_turn(&mut self) {
            drop(LOCK.lock());
        }
    }
    expect_abort("a turn hook cannot block", || {
        with_turn_hooks(|| Locks, || run(|| drop((LOCK.lock(), yield_now()))))
    });
}
