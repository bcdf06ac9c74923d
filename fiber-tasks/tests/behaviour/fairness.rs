//! Tasks whose calls never have to wait.

use std::cell::Cell;
use std::future::ready;
use std::time::Duration;

use fiber_tasks::sync::{Barrier, Mutex, RwLock, Semaphore, channel, unbounded};
use fiber_tasks::{
    TaskCancelled, run, scope, select, sleep, spawn, timeout, uninterrupted, wait, yield_now,
};

use crate::MOMENT;

const NEVER_BLOCK: [fn(); 9] = [
    || wait(ready(())),
    || unbounded().0.send(()).unwrap_or(()),
    || _ = channel::<()>(0).1.recv(),
    || _ = Mutex::new(()).lock_timeout(Duration::ZERO),
    || drop(RwLock::new(()).read()),
    || drop(Semaphore::new(1).acquire()),
    || _ = Barrier::new(1).wait(),
    || _ = Barrier::new(2).wait_timeout(Duration::ZERO),
    || select! { _ = timeout(Duration::ZERO) => () },
];

fn for_ever(call: fn()) {
    loop {
        call();
    }
}

#[test]
fn they_let_timers_fire_and_can_be_cancelled_or_timed_out() {
    for call in NEVER_BLOCK {
        run(|| {
            let busy = spawn(move || for_ever(call));
            sleep(MOMENT);
            busy.cancel();
            assert!(busy.join().unwrap_err().is::<TaskCancelled>());
            assert!(timeout(MOMENT, || for_ever(call)).is_err());
        });
    }
}

#[test]
fn a_yield_that_falls_inside_uninterrupted_is_made_up_for() {
    let call = || wait(ready(()));
    for (inside, offset) in [1, 3, 7].into_iter().flat_map(|n| (0..=n).map(move |at| (n, at))) {
        run(|| {
            let other = spawn(|| ());
            (0..offset).for_each(|_| call());
            for _ in 0..1000 {
                call();
                uninterrupted(|| (0..inside).for_each(|_| call()));
            }
            assert!(other.is_finished(), "with {inside} calls inside, after {offset}");
        });
    }
}

#[test]
fn each_turn_has_a_budget_of_its_own() {
    let others_turns = Cell::new(0);
    run(|| {
        scope(|s| {
            let other = s.spawn(|| for_ever_counting(&others_turns));
            for round in 0..5 {
                (0..100).for_each(|_| wait(ready(())));
                assert_eq!(others_turns.get(), round);
                yield_now();
            }
            (0..1000).for_each(|_| wait(ready(())));
            assert!((6..=7).contains(&(others_turns.get() - 5)));
            other.cancel();
        });
    });
}

fn for_ever_counting(turns: &Cell<u32>) {
    loop {
        turns.update(|turns| turns + 1);
        yield_now();
    }
}

#[test]
fn outside_a_task_there_is_no_budget() {
    let (sender, receiver) = unbounded();
    (0..1000).for_each(|n| sender.send(n).unwrap());
    assert!(receiver.iter().take(1000).eq(0..1000));
}
