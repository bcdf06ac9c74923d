//! Cancelling tasks, one at a time and at the end of a run.

use std::future;
use std::panic::catch_unwind;

use fiber_tasks::sync::{Barrier, Condvar, Mutex, channel};
use fiber_tasks::{TaskCancelled, run, sleep, spawn, wait, yield_now};
use fiber_test_support::{Drops, Log, OnDrop, expect_abort, message_of};

use crate::{AGES, MOMENT, hang};

pub(crate) const WAYS_TO_BLOCK: [fn(); 10] = [
    hang,
    || sleep(AGES),
    || loop {
        yield_now()
    },
    || wait(future::pending()),
    || {
        wait(future::poll_fn(|context| {
            context.waker().wake_by_ref();
            std::task::Poll::Pending
        }))
    },
    || spawn(hang).join().unwrap(),
    || {
        let (sender, _idle) = channel(0);
        sender.send(()).unwrap();
    },
    || _ = Barrier::new(2).wait(),
    || drop(Condvar::new().wait(Mutex::new(()).lock())),
    || fiber_tasks::scope(|s| _ = s.spawn(hang)),
];

#[test]
fn every_kind_of_wait_can_be_cancelled() {
    for block in WAYS_TO_BLOCK {
        run(|| {
            let task = spawn(block);
            (0..3).for_each(|_| yield_now());
            task.cancel();
            assert!(task.join().unwrap_err().is::<TaskCancelled>());
        });
    }
}

#[test]
fn the_end_of_a_run_unwinds_blocked_tasks_and_drops_unstarted_ones() {
    let drops = Drops::default();
    run(|| {
        for block in WAYS_TO_BLOCK {
            let local = drops.value();
            spawn(move || (local, block()).1);
        }
        yield_now();
        let captured = drops.value();
        spawn(move || panic!("started: {captured:?}"));
    });
    assert_eq!(drops.count(), WAYS_TO_BLOCK.len() + 1);
}

#[test]
fn a_task_that_is_cancelled_unstarted_or_finished_does_not_notice() {
    run(|| {
        let finished = spawn(|| 1);
        yield_now();
        let unstarted = spawn(|| panic!("started"));
        finished.cancel();
        unstarted.cancel();
        assert_eq!(finished.join().unwrap(), 1);
        assert!(unstarted.join().unwrap_err().is::<TaskCancelled>());
    });
}

#[test]
fn destructors_may_block_and_spawn_during_a_shutdown() {
    let log = Log::default();
    let inner = log.clone();
    run(|| {
        spawn(move || {
            let _cleanup = OnDrop::new(|| {
                sleep(MOMENT);
                inner.push(spawn(hang).join().unwrap_err().is::<TaskCancelled>());
            });
            hang();
        });
        yield_now();
    });
    assert_eq!(log.take(), ["true"]);
}

#[test]
fn a_panicking_task_may_cancel_and_join_others_from_destructors() {
    fn guarded(depth: u32, then: fn()) {
        let child = spawn(move || if depth > 0 { guarded(depth - 1, hang) } else { hang() });
        let _guard = OnDrop::new(|| {
            child.cancel();
            assert!(child.join().unwrap_err().is::<TaskCancelled>());
        });
        sleep(MOMENT);
        then();
    }
    assert_eq!(
        message_of(&*run(|| spawn(|| guarded(3, || panic!("first"))).join()).unwrap_err()),
        "first"
    );
}

#[test]
fn a_task_that_blocks_while_it_panics_is_not_unwound_twice() {
    run(|| {
        let task = spawn(|| {
            let _slow = OnDrop::new(|| sleep(MOMENT));
            panic!("its own")
        });
        yield_now();
        task.cancel();
        assert_eq!(message_of(&*task.join().unwrap_err()), "its own");
    });
}

#[test]
fn a_task_that_catches_its_cancellation_stays_cancelled() {
    run(|| {
        let task = spawn(|| [hang, yield_now].map(|block| catch_unwind(block).is_err()));
        yield_now();
        task.cancel();
        assert_eq!(task.join().unwrap(), [true, true]);
    });
}

#[test]
#[cfg_attr(
    all(behaviour_only, any(windows, not(target_arch = "x86_64"))),
    ignore = "so many unwinds take minutes when emulated"
)]
fn a_task_that_cannot_be_ended_aborts_instead_of_hanging() {
    fn shut_down(task: fn()) {
        run(|| {
            spawn(task);
            yield_now();
        });
    }
    expect_abort("keeps catching", || shut_down(|| while catch_unwind(hang).is_err() {}));
    expect_abort("blocked for good", || shut_down(|| (OnDrop::new(hang), hang()).1));
}
