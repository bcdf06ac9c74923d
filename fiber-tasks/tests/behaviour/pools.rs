//! Pools of threads.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};
use std::{iter, mem, thread};

use fiber_context::stack::remaining;
use fiber_tasks::pool::{self, Pool};
use fiber_tasks::{TaskCancelled, run, sleep, wait, yield_now};
use fiber_test_support::{OnDrop, message_of, panic_of};

use crate::{MOMENT, hang};

#[test]
fn an_idle_thread_steals_an_unstarted_task() {
    let pool = Pool::new(2).unwrap();
    let threads = pool.spawn(|| {
        // This blocks the whole thread, so only a thief can run the other party.
        let meeting = Arc::new(Barrier::new(2));
        let other = meeting.clone();
        let stolen = pool::spawn(move || (other.wait(), thread::current().id()).1);
        meeting.wait();
        (thread::current().id(), stolen.join().unwrap())
    });
    let (own, thief) = threads.join().unwrap();
    assert_ne!(own, thief);
}

#[test]
fn started_tasks_stay_on_their_thread() {
    let pool = Pool::new(3).unwrap();
    let stays = || {
        let home = thread::current().id();
        sleep(MOMENT);
        yield_now();
        fiber_tasks::spawn(move || thread::current().id() == home).join().unwrap()
    };
    let tasks: Vec<_> = (0..200).map(|_| pool.spawn(stays)).collect();
    assert!(run(|| tasks.into_iter().all(|task| wait(task).unwrap())));
}

#[test]
fn a_tree_of_tasks_adds_up() {
    fn leaves(depth: u32) -> u32 {
        if depth == 0 {
            1
        } else {
            [(); 4]
                .map(|()| pool::spawn(move || leaves(depth - 1)))
                .map(|task| task.join().unwrap())
                .iter()
                .sum()
        }
    }
    for threads in [1, 4] {
        assert_eq!(Pool::new(threads).unwrap().spawn(|| leaves(6)).join().unwrap(), 4096);
    }
}

#[test]
fn tasks_that_keep_spawning_do_not_starve_the_outside() {
    fn relay() {
        pool::spawn(relay);
    }
    let pool = Pool::new(1).unwrap();
    pool.spawn(relay).join().unwrap();
    assert_eq!(pool.spawn(|| 1).join().unwrap(), 1);
}

#[test]
fn a_panic_goes_to_the_handle_and_spares_the_thread() {
    let pool = Pool::new(1).unwrap();
    assert_eq!(message_of(&*pool.spawn(|| panic!("job")).join().unwrap_err()), "job");
    assert_eq!(pool.spawn(|| 1).join().unwrap(), 1);
}

#[test]
fn dropping_the_pool_cancels_started_and_queued_tasks() {
    let (pool, (events, received)) = (Pool::new(1).unwrap(), mpsc::channel());
    let blocked = pool.spawn(move || {
        let _cleanup = OnDrop::new(|| events.send(Some(pool::spawn(|| ()))).unwrap());
        events.send(None).unwrap();
        hang();
    });
    assert!(received.recv().unwrap().is_none() && !blocked.is_finished());
    drop(pool);
    let queued = received.recv().unwrap().unwrap();
    assert!(
        [blocked, queued].into_iter().all(|task| task.join().unwrap_err().is::<TaskCancelled>())
    );
}

#[test]
fn a_task_may_drop_its_own_pool() {
    let (pool, (give, take)) = (Pool::new(2).unwrap(), mpsc::channel::<Pool>());
    let task = pool.spawn(move || drop(take.recv().unwrap()));
    give.send(pool).unwrap();
    assert!(task.join().is_ok());
}

#[test]
fn misuse_is_named() {
    assert!(Pool::new(0).unwrap_err().to_string().contains("at least one thread"));
    assert!(panic_of(|| pool::spawn(|| ())).contains("only in a pool's task"));
}

#[test]
fn a_builder_names_and_wraps_each_thread() {
    let (events, received) = mpsc::channel();
    let pool = Pool::builder()
        .threads(3)
        .thread_name(|index| format!("worker {index}"))
        .around_thread(move |thread| {
            let (index, name) = (thread.index(), thread::current().name().unwrap().to_owned());
            events.send(format!("{name} begins")).unwrap();
            thread.run();
            events.send(format!("{index} ends")).unwrap();
        })
        .build()
        .unwrap();
    let sorted = || Vec::from_iter(BTreeSet::from_iter(received.try_iter()));
    assert_eq!(sorted(), ["worker 0 begins", "worker 1 begins", "worker 2 begins"]);
    drop(pool);
    assert_eq!(sorted(), ["0 ends", "1 ends", "2 ends"]);
}

#[test]
fn a_pool_has_a_thread_for_each_core_by_default() {
    let cores = thread::available_parallelism().unwrap();
    let pool = Pool::builder().build().unwrap();
    assert_eq!(format!("{pool:?}"), format!("Pool {{ threads: {cores} }}"));
}

#[test]
fn the_stack_size_holds_for_jobs_and_their_tasks() {
    let pool = Pool::builder().threads(1).stack_size(4 << 20).build().unwrap();
    let rooms = pool.spawn(|| [remaining(), fiber_tasks::spawn(remaining).join().unwrap()]);
    assert!(rooms.join().unwrap().iter().all(|&room| room > Some(4_000_000)));
}

#[test]
fn a_builder_names_what_is_wrong() {
    let error = |builder: pool::Builder| builder.threads(2).build().unwrap_err().to_string();
    assert!(error(Pool::builder().thread_name(|index| "\0".repeat(index))).contains("NUL"));
    assert!(error(Pool::builder().stack_size(usize::MAX)).contains("stack"));
    let wrappers: [fn(pool::PoolThread<'_>); 3] = [
        |_| (),
        |thread| run(|| thread.run()),
        |thread| if thread.index() == 0 { thread.run() } else { panic!("no such core") },
    ];
    for wrapper in wrappers {
        assert!(error(Pool::builder().around_thread(wrapper)).contains("PoolThread::run"));
    }
}

#[test]
fn old_jobs_start_while_new_ones_keep_coming() {
    fn relay(left: Arc<AtomicUsize>) {
        if left.load(SeqCst) > 0 {
            pool::spawn(move || relay(left));
        }
    }
    // Many tasks, or a thread that is stuck with the old jobs in its queue.
    for (threads, sleepers) in [(1, 0), (1, 100), (2, 0)] {
        let (pool, left) = (Pool::new(threads).unwrap(), Arc::new(AtomicUsize::new(20)));
        (0..sleepers).for_each(|_| drop(pool.spawn(hang)));
        pool.install(|| {
            if threads == 2 {
                let left = left.clone();
                let relaying = pool::spawn(|| relay(left));
                while !relaying.is_finished() {
                    thread::yield_now();
                }
            }
            let old = [(); 20]
                .map(|()| left.clone())
                .map(|left| pool::spawn(move || left.fetch_sub(1, SeqCst)));
            if threads == 1 {
                relay(left.clone());
            }
            while threads == 2 && left.load(SeqCst) > 0 {
                thread::yield_now();
            }
            assert_eq!(old.map(|job| job.join().unwrap()).iter().sum::<usize>(), 210);
        });
    }
}

#[test]
#[cfg_attr(
    all(behaviour_only, not(any(target_arch = "x86", target_arch = "x86_64"))),
    ignore = "takes minutes under qemu"
)]
fn a_tree_of_tasks_goes_deep_before_it_goes_wide() {
    static LIVE: AtomicUsize = AtomicUsize::new(0);
    fn most_alive(depth: u32) -> usize {
        let live = LIVE.fetch_add(1, SeqCst) + 1;
        let children = (0..depth.min(1) * 8).map(|_| pool::spawn(move || most_alive(depth - 1)));
        let most = Vec::from_iter(children).into_iter().map(|child| child.join().unwrap()).max();
        LIVE.fetch_sub(1, SeqCst);
        most.unwrap_or(live)
    }
    // Breadth first, all 4,681 inner nodes would be alive at once.
    assert!(Pool::new(1).unwrap().install(|| most_alive(5)) < 1000);

    struct NoHooks;

    impl fiber_tasks::TurnHooks for NoHooks {
        fn begin_turn(&mut self) {}
        fn end_turn(&mut self) {}
    }

    let hooked = Pool::builder()
        .threads(1)
        .around_thread(|thread| fiber_tasks::with_turn_hooks(|| NoHooks, || thread.run()));
    assert!(hooked.build().unwrap().install(|| most_alive(5)) < 1000);
}

/// Starts `count` tasks that stay, from inside the pool, and gives the most that one thread got.
fn busiest_share(pool: &Pool, count: usize) -> usize {
    let (report, reports) = mpsc::channel();
    let stay = move || (report.send(thread::current().id()).unwrap(), hang());
    pool.install(|| (0..count).for_each(|_| drop(pool::spawn(stay.clone()))));
    let mut counts = HashMap::<_, usize>::new();
    reports.iter().take(count).for_each(|id| *counts.entry(id).or_default() += 1);
    counts.into_values().max().unwrap()
}

#[test]
fn long_lived_tasks_are_spread() {
    for threads in [2, 4] {
        // A thread that the system holds up for long is passed over, so some tries may fail.
        let even =
            (0..20).filter(|_| busiest_share(&Pool::new(threads).unwrap(), 32 * threads) <= 42);
        assert_eq!(even.take(5).count(), 5);
    }
}

#[test]
fn a_stuck_thread_holds_up_no_job() {
    let (pool, meeting) = (Pool::new(2).unwrap(), Arc::new(Barrier::new(2)));
    let stuck = meeting.clone();
    pool.spawn(move || (stuck.wait(), stuck.wait()));
    meeting.wait();
    assert_eq!(busiest_share(&pool, 64), 64);
    meeting.wait();
}

#[test]
fn tasks_that_stay_ready_start_in_linear_time() {
    const TASKS: usize = 2000;
    let (started, turns) = (&AtomicUsize::new(0), &AtomicUsize::new(0));
    let spin = || {
        started.fetch_add(1, SeqCst);
        while started.load(SeqCst) < TASKS {
            turns.fetch_add(1, SeqCst);
            yield_now();
        }
    };
    let pool = Pool::new(1).unwrap();
    pool.install(|| pool::scope(|s| (0..TASKS).for_each(|_| s.spawn(spin))));
    assert!(turns.swap(0, SeqCst) < 20 * TASKS);
    started.store(0, SeqCst);
    pool.install(|| pool::for_each(0..TASKS, |_| spin()));
    assert!(turns.load(SeqCst) < 40 * TASKS);
}

#[test]
fn a_shutdown_is_quiet_and_lets_destructors_block() {
    const TASKS: usize = 24;
    let (pool, (events, received)) = (Pool::new(3).unwrap(), mpsc::channel());
    let (_open, mut receiver) = async_channel::bounded::<()>(1);
    let mut tasks = Vec::new();
    for n in 0..TASKS {
        // Each waits for one before it, which is on any thread.
        let (output, next) = async_channel::bounded(1);
        let (events, input, joined) =
            (events.clone(), mem::replace(&mut receiver, next), pool.spawn(hang));
        tasks.push(pool.spawn(move || {
            let _flush = OnDrop::new(|| (sleep(MOMENT), events.send("flushed").unwrap()).0);
            let _output = output;
            events.send("started").unwrap();
            if n % 2 == 0 {
                _ = joined.join()
            } else {
                _ = wait(input.recv())
            }
            events.send("saw an error").unwrap();
        }));
    }
    assert!(received.iter().take(TASKS).all(|event| event == "started"));
    drop(pool);
    assert_eq!(Vec::from_iter(received.try_iter()), ["flushed"; TASKS]);
    assert!(tasks.into_iter().all(|task| task.join().unwrap_err().is::<TaskCancelled>()));
}

#[test]
fn a_task_that_drops_a_pool_lets_its_neighbours_serve_the_destructors() {
    run(|| {
        let (pool, (sender, receiver)) = (Pool::new(2).unwrap(), async_channel::bounded(1));
        pool.spawn(move || {
            let _flush = OnDrop::new(|| (1..=3).for_each(|n| wait(sender.send(n)).unwrap()));
            sender.try_send(0).unwrap();
            hang();
        });
        assert_eq!(wait(receiver.recv()), Ok(0));
        let reader =
            fiber_tasks::spawn(move || iter::from_fn(|| wait(receiver.recv()).ok()).sum::<u32>());
        drop(pool);
        assert_eq!(reader.join().unwrap(), 6);
    });
}

/// Counts how often the system has run the pool's threads.
#[test]
#[cfg(target_os = "linux")]
fn an_idle_pool_sleeps() {
    let (pool, meeting) = (Pool::new(2).unwrap(), Barrier::new(2));
    let own = || (meeting.wait(), std::fs::canonicalize("/proc/thread-self").unwrap()).1;
    let threads: [_; 2] = pool.install(|| pool::join(own, own)).into();
    let asleep = || {
        threads.each_ref().map(|thread| {
            let status = std::fs::read_to_string(thread.join("status")).unwrap();
            let lines =
                status.lines().filter(|line| line.contains("ctxt") || line.contains("State"));
            Some(lines.collect::<String>()).filter(|state| state.contains("sleeping"))
        })
    };
    let stays_asleep = || {
        let before = asleep();
        thread::sleep(100 * MOMENT);
        before.iter().all(Option::is_some) && before == asleep()
    };
    assert!((0..50).any(|_| stays_asleep()));
}

#[test]
fn joining_finished_jobs_lets_other_tasks_run() {
    let pool = Pool::new(1).unwrap();
    let jobs: Vec<_> = (0..2000).map(|_| pool.spawn(|| ())).collect();
    while !jobs.iter().all(pool::JoinHandle::is_finished) {
        thread::sleep(MOMENT);
    }
    run(|| {
        let other = fiber_tasks::spawn(|| ());
        jobs.into_iter().for_each(|job| job.join().unwrap());
        assert!(other.is_finished());
    });
}
