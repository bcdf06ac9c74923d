//! Identities, dumps, reports of stalls, and counters.

use std::collections::BTreeSet;
use std::hint::black_box;
use std::sync::mpsc;
use std::thread;

use fiber_context::Generator;
use fiber_tasks::pool::{self, Pool};
use fiber_tasks::sync::Mutex;
use fiber_tasks::{
    Builder, RoundRobin, TurnHooks, counters, current, dump, on_stall, run, scope, set_name,
    shared, sleep, spawn, task_local, try_run, with_turn_hooks, yield_now,
};
use fiber_test_support::{Log, expect_death, isolated_then};

use crate::{AGES, MOMENT, fail, hang, settle};

fn named<T: 'static>(name: &str, f: impl FnOnce() -> T + 'static) -> fiber_tasks::JoinHandle<T> {
    Builder::new().name(name).spawn(f).unwrap()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in:\n{text}"));
}

#[test]
fn each_task_has_its_own_id_and_knows_where_it_was_spawned() {
    let pool = Pool::new(2).unwrap();
    let first_line = line!();
    let mut tasks = run(|| Vec::from_iter((0..50).map(|_| spawn(current).join())));
    tasks.extend((0..50).map(|_| pool.spawn(current).join()));
    tasks.push(run(|| scope(|s| s.spawn(current).join())));
    let tasks = Vec::from_iter(tasks.into_iter().map(|task| task.unwrap().unwrap()));
    assert_eq!(BTreeSet::from_iter(tasks.iter().map(|task| task.id())).len(), 101);
    let places = tasks.iter().map(|task| (task.spawned_at().file(), task.spawned_at().line()));
    assert!(BTreeSet::from_iter(places).into_iter().eq((1..=3).map(|n| (file!(), first_line + n))));
}

#[test]
fn a_name_does_not_pass_to_the_next_task() {
    let pool = Pool::new(1).unwrap();
    pool.install(|| set_name("first"));
    assert_eq!(pool.install(current).unwrap().name(), None);
    run(|| {
        named("first", || ()).join().unwrap();
        assert_eq!(spawn(current).join().unwrap().unwrap().name(), None);
    });
}

#[test]
fn a_panic_names_its_task() {
    isolated_then(
        || run(|| assert!(named("careless", fail).join().is_err())),
        |child| _ = child.assert_says("its own").assert_says("'careless'"),
    );
}

#[test]
#[cfg_attr(windows, ignore = "std reports the overflow there")]
fn an_overflow_names_its_task() {
    fn recurse(depth: u64) -> u64 {
        if black_box(true) { black_box(recurse(depth + 1)) + 1 } else { depth }
    }
    expect_death(
        || run(|| _ = named("bottomless", || recurse(0)).join()),
        |child| _ = child.assert_says("overflow").assert_says("'bottomless'"),
    );
}

#[test]
fn a_turn_hook_sees_its_tasks_identity_and_locals() {
    struct Hooks(Log);

    impl TurnHooks for Hooks {
        fn begin_turn(&mut self) {
            self.0.push(format!("{:?} {}", current().unwrap().name(), REQUEST.with(|id| id.get())));
        }

        fn end_turn(&mut self) {
            self.begin_turn();
        }
    }

    task_local!(static REQUEST: std::cell::Cell<u32> = std::cell::Cell::new(0));
    let log = Log::default();
    let hooks = log.clone();
    let hooked = || (set_name("hooked"), REQUEST.with(|id| id.set(7)), spawn(|| ()).join()).2;
    with_turn_hooks(move || Hooks(hooks.clone()), || run(hooked)).unwrap();
    assert_eq!(
        log.take()[..5],
        ["None 0", "Some(\"hooked\") 7", "None 0", "None 0", "Some(\"hooked\") 7"]
    );
}

#[test]
fn a_dump_groups_equal_tasks_and_disturbs_none() {
    run(|| {
        let (mutex, (sender, receiver)) = (std::rc::Rc::new(Mutex::new(())), shared::unbounded());
        let (held, wanted) = (mutex.lock(), mutex.clone());
        let locker = named("locker", move || drop(wanted.lock()));
        let receive = |_| {
            let receiver = receiver.clone();
            spawn(move || receiver.recv().unwrap())
        };
        let receivers = Vec::from_iter((0..100).map(receive));
        named("nested", || Generator::<()>::new(|_| sleep(AGES)).count());
        settle();
        named("late", || ());
        let dump = dump();
        assert_eq!(dump.tasks().count(), 104);
        assert_has(
            &dump.to_string(),
            &[
                "100 tasks waiting for a value from a channel",
                "1 task waiting for a Mutex",
                "'locker'",
                "1 task waiting for a timer",
                "1 task not started",
                "1 task running",
            ],
        );
        drop(held);
        locker.join().unwrap();
        (0..100).for_each(|n| sender.send(n).unwrap());
        assert_eq!(receivers.into_iter().map(|task| task.join().unwrap()).sum::<u32>(), 4950);
    });
}

#[test]
#[cfg(all(target_os = "linux", not(behaviour_only)))]
fn a_dump_has_each_tasks_backtrace() {
    #[inline(never)]
    fn await_the_invoice() {
        hang();
        black_box(());
    }
    let text = run(|| (spawn(await_the_invoice), settle(), dump().to_string()).2);
    assert_has(&text, &["await_the_invoice"]);
}

#[test]
fn a_deadlock_lists_its_tasks() {
    let stuck = || (named("first", hang), _ = named("second", hang).join()).1;
    let deadlock = try_run(RoundRobin::new(), stuck).unwrap_err();
    assert_has(&deadlock.to_string(), &["'first'", "'second'", "waiting for a task to end"]);
}

#[test]
fn a_pools_dump_returns_though_a_thread_is_stuck() {
    let pool = Pool::new(2).unwrap();
    let ((release, released), (started, starts)) = (mpsc::channel::<()>(), mpsc::channel());
    let first_started = started.clone();
    pool.spawn(move || (set_name("stuck"), first_started.send(()), released.recv()));
    starts.recv().unwrap();
    pool.spawn(move || (set_name("asleep"), started.send(()), sleep(AGES)));
    starts.recv().unwrap();
    for dump in [pool.dump(), pool.install(dump)] {
        assert_has(&dump.to_string(), &["is stalled", "running: task", "'stuck'", "'asleep'"]);
    }
    drop(release);
}

#[test]
fn a_stall_is_reported_once_and_while_it_lasts() {
    let (sender, stalls) = mpsc::channel();
    let report = move |stall: &fiber_tasks::Stall| sender.send(stall.clone()).unwrap();
    let pool = Pool::builder().threads(2).on_stall(50 * MOMENT, report).build().unwrap();
    let (stall, stalls) = pool.install(move || {
        set_name("careless");
        let is_own = |stall: &fiber_tasks::Stall| stall.task().name() == Some("careless");
        let stall = stalls.iter().find(is_own).unwrap();
        thread::sleep(200 * MOMENT);
        (stall, stalls)
    });
    drop(pool);
    assert!(stall.duration() >= 50 * MOMENT);
    assert!(stalls.iter().all(|later| later.task().id() != stall.task().id()));
}

#[test]
fn an_idle_thread_is_no_stall() {
    let (sender, stalls) = mpsc::channel();
    run(|| {
        on_stall(1000 * MOMENT, move |stall| sender.send(stall.to_string()).unwrap()).unwrap();
        sleep(1500 * MOMENT);
    });
    assert_eq!(Vec::from_iter(stalls), [""; 0]);
}

#[test]
fn counters_follow_the_tasks_and_leave_idle_time_out() {
    run(|| {
        let (counters, start) = (counters(), fiber_tasks::now());
        (0..10).for_each(|_| _ = spawn(hang));
        thread::sleep(5 * MOMENT);
        settle();
        let busy = counters.busy_time();
        sleep(200 * MOMENT);
        assert_eq!((counters.live_tasks(), counters.ready_tasks()), (11, 0));
        assert!(counters.turns() >= 11 && busy >= 5 * MOMENT);
        assert!(counters.busy_time() + 100 * MOMENT < start.elapsed());
    });
    let pool = Pool::new(2).unwrap();
    let counters = pool.counters();
    pool.install(|| pool::scope(|s| s.spawn(yield_now)));
    assert!(counters.turns() >= 2);
}
