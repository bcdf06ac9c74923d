//! Hot loops in which an unwind is rare. A profile-guided build inlines their destructors and moves
//! the landing pads away.

use std::cell::Cell;
use std::hint::black_box;
use std::time::Duration;

use fiber_context::Generator;
use fiber_tasks::{run, scope, timeout, yield_now};

use crate::MOMENT;

const ROUNDS: u32 = 10_000;

struct Goodbye<'a>(&'a Cell<u32>);

impl Drop for Goodbye<'_> {
    fn drop(&mut self) {
        yield_now();
        self.0.update(|count| count + 1);
    }
}

fn work(said: &Cell<u32>, hangs: bool) {
    let _goodbye = Goodbye(said);
    while black_box(hangs) {
        yield_now();
    }
}

/// Calls `round`, whose second argument says whether to unwind, and which must say goodbye once.
fn check(round: impl Fn(&Cell<u32>, bool)) {
    let said = Cell::new(0);
    run(|| (1..=ROUNDS).for_each(|n| round(&said, n % 1000 == 0)));
    assert_eq!(said.get(), ROUNDS);
}

#[test]
fn a_cancelled_tasks_destructor_blocks() {
    check(|said, hangs| {
        scope(|s| {
            let task = s.spawn(move || work(said, hangs));
            if hangs {
                yield_now();
                task.cancel();
            }
            assert_eq!(task.join().is_err(), hangs);
        });
    });
}

#[test]
fn a_timed_out_closures_destructor_blocks() {
    check(|said, hangs| {
        let limit = if hangs { MOMENT } else { Duration::MAX };
        assert_eq!(timeout(limit, || work(said, hangs)).is_err(), hangs);
    });
}

#[test]
fn a_dropped_generators_destructor_blocks() {
    check(|said, is_dropped| {
        fiber_context::scope(|s| {
            let mut generator: Generator<(), _> = s.generator(|y| (Goodbye(said), y.suspend(())).1);
            generator.nth(usize::from(!is_dropped));
        });
    });
}
