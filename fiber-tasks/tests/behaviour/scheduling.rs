//! Running, spawning, yielding, sleeping, policies and task-locals.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};
use std::{future, thread};

use fiber_context::Generator;
use fiber_tasks::{
    Builder, ByPriority, Policy, ReadyTask, RoundRobin, run, sleep, spawn, task_local, try_run,
    wait, yield_now,
};
use fiber_test_support::{Drops, Log, OnDrop, expect_abort, message_of, panic_of};

use crate::{AGES, MOMENT, hang};

fn chatter(log: &Log, name: char) -> impl FnOnce() + use<> {
    let log = log.clone();
    move || {
        for turn in 0..2 {
            log.push(format!("{name}{turn}"));
            yield_now();
        }
    }
}

#[test]
fn tasks_take_turns_in_order() {
    let log = Log::default();
    run(|| ['a', 'b', 'c'].map(|name| spawn(chatter(&log, name))).map(|task| task.join().unwrap()));
    assert_eq!(log.take(), ["a0", "b0", "c0", "a1", "b1", "c1"]);
}

#[test]
fn higher_priorities_run_first_and_equal_ones_in_turn() {
    let log = Log::default();
    let start =
        |(name, priority)| Builder::new().priority(priority).spawn(chatter(&log, name)).unwrap();
    try_run(ByPriority::new(), || {
        [('l', -1), ('a', 5), ('b', 5)].map(start).map(|task| task.join().unwrap())
    })
    .unwrap();
    assert_eq!(log.take(), ["a0", "b0", "a1", "b1", "l0", "l1"]);
}

#[test]
fn a_policy_that_loses_a_task_aborts() {
    struct Sieve;
    impl Policy for Sieve {
        fn push(&mut self, _: ReadyTask) {}
        fn pop(&mut self) -> Option<ReadyTask> {
            None
        }
    }
    expect_abort("lost a task", || try_run(Sieve, yield_now).unwrap());
}

#[test]
fn a_panic_comes_back_from_join_and_out_of_run() {
    assert_eq!(message_of(&*run(|| spawn(|| panic!("child")).join()).unwrap_err()), "child");
    assert_eq!(panic_of(|| run(|| panic!("root"))), "root");
    assert_eq!(run(|| 1), 1);
}

#[test]
fn a_result_is_dropped_once_and_may_be_joined_after_the_run() {
    let drops = Drops::default();
    let late = run(|| {
        let [detached, finished, late] =
            [(); 3].map(|()| drops.value()).map(|value| spawn(|| value));
        drop(detached);
        yield_now();
        assert_eq!(drops.count(), 1);
        drop(finished);
        late
    });
    assert_eq!(drops.count(), 2);
    assert!(late.join().is_ok() && drops.count() == 3);
}

#[test]
fn misuse_is_named() {
    assert!(panic_of(yield_now).contains("inside `fiber_tasks::run`"));
    assert!(panic_of(|| spawn(|| ())).contains("inside `fiber_tasks::run`"));
    assert!(run(|| panic_of(|| run(|| ()))).contains("running tasks already"));
    assert!(run(|| Builder::new().stack_size(usize::MAX).spawn(|| ()).is_err()));
}

#[test]
#[cfg(target_os = "linux")]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn a_task_that_gets_no_stack_fails_alone() {
    #[cfg(not(behaviour_only))]
    fiber_test_support::isolated(|| {
        rlimit::Resource::DATA.set(200 << 20, rlimit::INFINITY).unwrap();
        let results: Vec<_> = run(|| {
            let tasks: Vec<_> = (0..1000).map(|_| spawn(yield_now)).collect();
            tasks.into_iter().map(|task| task.join()).collect()
        });
        assert!(results[0].is_ok());
        assert!(
            message_of(&**results[999].as_ref().unwrap_err())
                .contains("could not start: cannot make a fiber stack")
        );
    });
}

#[test]
fn a_task_may_block_inside_a_generator() {
    let ticks = || {
        Generator::new(|y| {
            for n in 0..3 {
                yield_now();
                y.suspend(n);
            }
        })
    };
    assert_eq!(
        run(|| [(); 2]
            .map(|()| spawn(move || ticks().sum::<u32>()))
            .map(|task| task.join().unwrap())),
        [3, 3]
    );
}

#[test]
fn sleepers_wake_in_the_order_of_their_deadlines() {
    let (log, start) = (Log::default(), Instant::now() + Duration::from_millis(500));
    run(|| {
        let sleeper = |ms| {
            let (log, deadline) = (log.clone(), start + Duration::from_millis(ms));
            spawn(move || {
                sleep(deadline.saturating_duration_since(Instant::now()));
                log.push(format!("{ms} {}", Instant::now() >= deadline));
            })
        };
        [200, 0, 100].map(sleeper).map(|task| task.join().unwrap())
    });
    assert_eq!(log.take(), ["0 true", "100 true", "200 true"]);
}

#[test]
fn busy_tasks_do_not_starve_a_sleeper() {
    for busy in [0, 3] {
        run(|| {
            (0..busy).for_each(|_| drop(spawn(|| std::iter::repeat_with(yield_now).count())));
            let sleeper = spawn(|| sleep(MOMENT));
            while !sleeper.is_finished() {
                sleep(Duration::ZERO);
            }
            sleeper.join().unwrap();
        });
    }
}

#[test]
fn a_timed_join_keeps_the_handle() {
    run(|| {
        let slow = spawn(|| sleep(AGES)).join_timeout(MOMENT).unwrap_err();
        slow.cancel();
        assert!(slow.join_timeout(Duration::MAX).unwrap().is_err());
    });
}

#[test]
fn a_deadlock_is_reported_after_every_task_has_unwound() {
    let drops = Drops::default();
    let deadlock = try_run(RoundRobin::new(), || {
        let (_local, value) = (drops.value(), drops.value());
        sleep(MOMENT);
        spawn(|| wait(future::pending::<()>()));
        spawn(|| (value, hang()).1).join()
    });
    assert_eq!((deadlock.unwrap_err().blocked_tasks(), drops.count()), (3, 2));
    assert!(panic_of(|| run(hang)).starts_with("deadlock"));
}

#[test]
fn schedulers_run_one_after_another_and_side_by_side() {
    let work = |n| {
        (0..3).map(|_| run(|| spawn(move || (sleep(MOMENT), n).1).join().unwrap())).sum::<u32>()
    };
    assert_eq!(
        [1, 2, 3].map(|n| thread::spawn(move || work(n))).map(|thread| thread.join().unwrap()),
        [3, 6, 9]
    );
}

#[test]
fn task_locals_are_separate_and_are_dropped_by_their_task() {
    type Farewell = OnDrop<Box<dyn FnOnce()>>;
    task_local! {
        static A: Cell<u32> = Cell::new(0);
        static B: Cell<u32> = Cell::new(0);
        static LAST: RefCell<Option<Farewell>> = RefCell::new(None)
    }
    let seen = Rc::new(RefCell::new(Vec::new()));
    let work = |n| {
        let seen = seen.clone();
        move || {
            A.with(|a| a.set(n));
            let farewell = move || {
                yield_now();
                seen.borrow_mut().push((A.with(Cell::get), B.with(Cell::get)));
            };
            LAST.with(|last| last.replace(Some(OnDrop::new(Box::new(farewell)))));
        }
    };
    run(|| {
        work(3)();
        [1, 2].map(|n| spawn(work(n))).map(|task| task.join().unwrap())
    });
    assert_eq!(*seen.borrow(), [(1, 0), (2, 0), (3, 0)]);
}
