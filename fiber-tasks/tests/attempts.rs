//! Attempts to break tasks from safe code.
#![forbid(unsafe_code)]

#[path = "attempts/forks.rs"]
mod forks;
#[path = "attempts/pools.rs"]
mod pools;
#[path = "attempts/waits.rs"]
mod waits;

use std::cell::{Cell, RefCell};
use std::future::{pending, poll_fn};
use std::panic::catch_unwind;
use std::rc::Rc;
use std::sync::mpsc;
use std::task::Poll;
use std::time::Duration;
use std::{mem, thread};

use fiber_context::{Coroutine, CoroutineState, Fiber, FiberFuture, Generator};
use fiber_tasks::pool::{self, Pool};
use fiber_tasks::sync::{Mutex, channel, oneshot};
use fiber_tasks::{
    RoundRobin, TaskCancelled, run, scope, spawn, task_local, try_run, wait, wait_timeout,
    yield_now,
};
use fiber_test_support::{Drops, Log, OnDrop, expect_abort, isolated, message_of, panic_of};

/// Blocks for good.
fn hang() {
    let (_silent, receiver) = oneshot::<()>();
    receiver.recv().unwrap();
}

/// Lets the other tasks get as far as they can.
fn settle() {
    (0..8).for_each(|_| yield_now());
}

/// Logs `event` from a destructor, after a yield.
fn slow_drop(log: &Log, event: &'static str) -> OnDrop<impl FnOnce() + use<>> {
    let log = log.clone();
    OnDrop::new(move || {
        yield_now();
        log.push(event);
    })
}

/// Leaves a task blocked in a destructor in the middle of a panic, until the result is dropped.
fn stall_a_panic() -> impl Sized {
    let (release, released) = oneshot::<()>();
    spawn(|| {
        let _stall = OnDrop::new(|| _ = released.recv());
        panic!("stalled");
    });
    settle();
    release
}

/// A generator that is suspended in the first poll of a `wait`, which the third poll ends.
fn suspended_in_a_poll() -> Generator<()> {
    let mut generator = Generator::new(|y| {
        let mut polls = 0;
        wait(poll_fn(|context| {
            polls += 1;
            if polls == 1 {
                y.suspend(());
            }
            context.waker().wake_by_ref();
            if polls == 3 { Poll::Ready(()) } else { Poll::Pending }
        }));
    });
    generator.next();
    generator
}

#[test]
fn a_raw_fiber_that_drops_its_task_aborts_with_the_cause() {
    expect_abort("a task's own fiber was ended", || {
        let fail = || drop(Fiber::<()>::new(|_caller, ()| panic!("in a raw fiber")).resume(()));
        run(|| drop(spawn(fail).join()));
    });
}

#[test]
fn two_tasks_that_block_while_they_panic_can_be_cancelled() {
    isolated(|| {
        run(|| {
            let releases = (stall_a_panic(), stall_a_panic());
            spawn(move || (releases, hang()));
            settle();
        });
        assert!(!thread::panicking());
    });
}

#[test]
fn a_task_that_blocks_beside_overlapping_panics_can_be_cancelled() {
    isolated(|| {
        run(|| {
            let (start, started) = oneshot::<()>();
            let bystander = spawn(|| (started.recv(), hang()));
            let (first, second) = (stall_a_panic(), stall_a_panic());
            drop((first, start, second));
            settle();
            bystander.cancel();
            settle();
            assert!(bystander.is_finished());
        });
    });
}

#[test]
fn a_cancelled_scope_gives_no_result_while_another_task_unwinds() {
    run(|| {
        let owner = spawn(|| scope(|s| _ = s.spawn(hang)));
        let release = stall_a_panic();
        owner.cancel();
        let result = owner.join();
        drop(release);
        assert!(result.is_err_and(|payload| payload.is::<TaskCancelled>()));
    });
}

#[test]
fn a_scope_in_a_destructor_of_a_cancelled_task_runs_its_tasks() {
    let flushed = run(|| {
        let flushed = Rc::new(Cell::new(false));
        let flag = Rc::clone(&flushed);
        let task = spawn(move || {
            let _flush = OnDrop::new(|| scope(|s| _ = s.spawn(|| flag.set(true))));
            hang();
        });
        yield_now();
        task.cancel();
        task.join().unwrap_err();
        flushed.get()
    });
    assert!(flushed);
}

#[test]
fn a_cancelled_tasks_locals_and_unstarted_closure_may_block_in_destructors() {
    task_local!(static SLOT: Cell<Option<Box<dyn std::any::Any>>> = Cell::new(None));
    let log = Log::default();
    let (local, capture) = (slow_drop(&log, "local"), slow_drop(&log, "capture"));
    run(|| {
        spawn(|| (SLOT.with(|slot| slot.set(Some(Box::new(local)))), hang()));
        yield_now();
        spawn(|| drop(capture));
    });
    let mut events = log.take();
    events.sort();
    assert_eq!(events, ["capture", "local"]);
}

#[test]
fn a_deadlock_is_not_masked_by_the_channels_that_its_unwinding_closes() {
    let result = try_run(RoundRobin::new(), || {
        let ((to_a, for_a), (to_b, for_b)) = (channel::<u8>(0), channel::<u8>(0));
        scope(|s| {
            s.spawn(move || to_b.send(for_a.recv().unwrap()));
            s.spawn(move || to_a.send(for_b.recv().unwrap()));
        });
    });
    assert_eq!(result.unwrap_err().blocked_tasks(), 3);
}

#[test]
fn a_destructor_may_join_a_pools_job_while_the_pool_is_dropped() {
    isolated(|| {
        let (pool, (report, reports)) = (Pool::new(1).unwrap(), mpsc::channel());
        let started = report.clone();
        pool.spawn(move || {
            let _flush = OnDrop::new(|| _ = pool::spawn(|| ()).join());
            started.send(()).unwrap();
            hang();
        });
        reports.recv().unwrap();
        thread::spawn(move || (drop(pool), report.send(())));
        reports.recv_timeout(Duration::from_secs(5)).expect("the drop hangs");
    });
}

#[test]
fn a_task_local_whose_destructor_uses_its_key_is_not_remade_forever() {
    struct Span;

    impl Drop for Span {
        fn drop(&mut self) {
            if DROPS.replace(DROPS.get() + 1) < 1000 {
                SPAN.with(|_| ());
            }
        }
    }

    thread_local!(static DROPS: Cell<u32> = const { Cell::new(0) });
    task_local!(static SPAN: Span = Span);
    run(|| SPAN.with(|_| ()));
    assert!(DROPS.get() < 1000);
}

#[test]
fn a_wait_left_from_an_earlier_run_takes_no_wake_from_this_one() {
    let stale = run(suspended_in_a_poll);
    let result = try_run(RoundRobin::new(), || {
        let (sender, receiver) = async_channel::bounded(1);
        let waiter = spawn(move || wait(receiver.recv()));
        yield_now();
        drop(stale);
        sender.try_send(7).unwrap();
        waiter.join().unwrap()
    });
    assert_eq!(result, Ok(Ok(7)));
}

#[test]
fn a_wait_in_a_generator_may_go_on_in_another_task() {
    isolated(|| {
        run(|| {
            let mut generator = suspended_in_a_poll();
            assert_eq!(spawn(move || generator.next()).join().unwrap(), None);
        });
    });
}

#[test]
fn a_raw_fiber_may_block_its_task_and_be_unwound_by_a_cancellation() {
    let log = Log::default();
    let guard = log.on_drop("fiber");
    run(|| {
        let task = spawn(|| {
            let fiber = Fiber::<()>::new(|caller, ()| {
                let _guard = guard;
                assert!(catch_unwind(hang).unwrap_err().is::<TaskCancelled>());
                (caller.unwrap(), ())
            });
            assert!(fiber.resume(()).0.is_none());
            hang();
        });
        yield_now();
        task.cancel();
        assert!(task.join().unwrap_err().is::<TaskCancelled>());
    });
    assert_eq!(log.take(), ["fiber"]);
}

#[test]
fn a_scoped_task_may_yield_for_its_owners_generator() {
    let drops = Drops::default();
    for wanted in 0..5 {
        run(|| {
            fiber_context::scope(|outer| {
                let numbers = outer.generator(|y| {
                    let _owned = drops.value();
                    scope(|s| _ = s.spawn(|| (0..3).for_each(|n| y.suspend(n))));
                });
                assert!(numbers.inspect(|_| yield_now()).take(wanted).eq((0..3).take(wanted)));
            });
        });
    }
    assert_eq!(drops.count(), 4);
}

#[test]
fn a_forgotten_generators_task_scope_ends_before_what_it_borrows() {
    let log = Log::default();
    run(|| {
        let _borrowed = log.on_drop("borrowed");
        fiber_context::scope(|outer| {
            let mut generator = outer.generator(|y| {
                scope(|s| {
                    mem::forget(s.spawn(|| (slow_drop(&log, "member"), hang())));
                    yield_now();
                    y.suspend(());
                });
            });
            generator.next();
            mem::forget(generator);
        });
    });
    assert_eq!(log.take(), ["member", "borrowed"]);
}

#[test]
fn a_scope_may_begin_in_one_run_and_spawn_in_the_next() {
    let mut generator = Generator::new(|y| {
        let text = String::from("borrowed");
        scope(|s| {
            let early = s.spawn(hang);
            y.suspend(0);
            assert!(early.join().unwrap_err().is::<TaskCancelled>());
            y.suspend(s.spawn(|| text.len()).join().unwrap());
        });
    });
    assert_eq!([(); 3].map(|()| run(|| generator.next())), [Some(0), Some(8), None]);
}

#[test]
fn a_forgotten_results_destructor_may_spawn_and_panic_as_the_scope_ends() {
    let log = &Log::default();
    run(|| {
        scope(|s| {
            mem::forget(s.spawn(move || {
                OnDrop::new(move || {
                    mem::forget(s.spawn(move || slow_drop(log, "late")));
                    panic!("in a result's destructor");
                })
            }));
        });
        assert_eq!(log.take(), ["late"]);
    });
}

#[test]
fn a_fiber_future_may_block_its_task_and_is_unwound_by_a_timeout() {
    let log = Log::default();
    let guard = slow_drop(&log, "body");
    let future = FiberFuture::new(|awaiter| {
        let _guard = guard;
        spawn(yield_now).join().unwrap();
        awaiter.wait(pending::<()>());
    });
    assert!(run(|| wait_timeout(future, Duration::from_millis(1))).is_err());
    assert_eq!(log.take(), ["body"]);
}

#[test]
fn a_run_in_a_generator_ends_when_the_generator_is_dropped() {
    let log = Log::default();
    let guard = slow_drop(&log, "task");
    let mut generator = Generator::new(|y| {
        run(|| {
            spawn(|| (guard, hang()));
            yield_now();
            y.suspend(());
        });
    });
    generator.next();
    drop(generator);
    assert_eq!(log.take(), ["task"]);
    assert_eq!(run(|| spawn(|| 1).join().unwrap()), 1);
}

#[test]
fn a_lock_and_a_handle_outlive_a_deadlocked_run() {
    let (mutex, kept) = (Rc::new(Mutex::new(0)), RefCell::new(None));
    let shared = Rc::clone(&mutex);
    let deadlock = try_run(RoundRobin::new(), || {
        let _held = mutex.lock();
        kept.replace(Some(spawn(move || *shared.lock() += 1)));
        hang();
    });
    assert_eq!(deadlock.unwrap_err().blocked_tasks(), 2);
    run(|| {
        let old = kept.take().unwrap();
        old.cancel();
        _ = old.join();
        assert!(spawn(move || (yield_now(), mutex.try_lock().is_some()).1).join().unwrap());
    });
}

#[test]
fn tasks_run_while_their_thread_panics_or_ends() {
    thread_local!(static LAST: Cell<Option<Box<dyn std::any::Any>>> = const { Cell::new(None) });
    let (report, reports) = mpsc::channel();
    let work = move || {
        let result = run(|| (spawn(hang), spawn(|| 1).join().unwrap()).1);
        report.send(result).unwrap();
    };
    let thread = thread::spawn(|| {
        LAST.set(Some(Box::new(OnDrop::new(work.clone()))));
        let _unwinding = OnDrop::new(work);
        panic!("the thread's");
    });
    assert_eq!(message_of(&*thread.join().unwrap_err()), "the thread's");
    assert!(reports.iter().eq([1, 1]));
}

#[test]
fn every_handle_resolves_when_a_pool_is_dropped_amid_spawns() {
    for _ in 0..50 {
        let pool = Pool::new(2).unwrap();
        let handles: Vec<_> = (0..20).map(|n| pool.spawn(move || pool::spawn(move || n))).collect();
        drop(pool);
        for (n, handle) in handles.into_iter().enumerate() {
            match handle.join().and_then(pool::JoinHandle::join) {
                Ok(result) => assert_eq!(result, n),
                Err(payload) => assert!(payload.is::<TaskCancelled>()),
            }
        }
    }
}

#[test]
fn a_large_result_leaves_its_stack_before_a_new_fiber_takes_it() {
    let make = |n| Coroutine::<(), (), [usize; 64]>::new(move |_, ()| [n; 64]);
    // The largest burst overflows even a grown cache.
    for burst in [1, 300, 300, 300, 2500, 300] {
        for (n, mut coroutine) in (0..burst).map(make).collect::<Vec<_>>().into_iter().enumerate() {
            let (result, next) = (coroutine.resume(()), make(!n).resume(()));
            assert_eq!([result, next], [n, !n].map(|n| CoroutineState::Complete([n; 64])));
        }
    }
}

#[test]
fn a_members_panic_passes_a_scope_that_a_fiber_owns() {
    let drops = Drops::default();
    let owned = drops.value();
    let owner = Fiber::<()>::new(|main, ()| {
        let _owned = owned;
        fiber_context::scope(|s| {
            let member: Fiber = s.fiber(|_owner, ()| panic!("the member's"));
            drop(member.resume(()));
        });
        (main.unwrap(), ())
    });
    assert_eq!(panic_of(|| owner.resume(())), "the member's");
    assert_eq!(drops.count(), 1);
}

#[test]
fn a_member_that_drops_its_scopes_owner_and_catches_the_panic_aborts() {
    expect_abort("a scope ended while", || {
        let owner = Fiber::<()>::new(|main, ()| {
            fiber_context::scope(|s| {
                let member: Fiber = s.fiber(|owner, ()| {
                    panic_of(|| {
                        let _owner = owner;
                        panic!("caught")
                    });
                    (main.unwrap(), ())
                });
                drop(member.resume(()));
            });
            unreachable!("the owner is dropped")
        });
        drop(owner.resume(()));
    });
}
