//! `Coroutine` and `Generator`.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::thread;

use fiber_context::CoroutineState::{Complete, Yielded};
use fiber_context::{Coroutine, Fiber, Generator, Yielder, is_forced_unwind, resume, scope};
use fiber_test_support::{Drops, Log, panic_of};

#[test]
fn values_pass_both_ways_until_the_result() {
    let mut coroutine = Coroutine::<u32, String, char>::new(|y, first| {
        let second = y.suspend(first.to_string());
        y.suspend((first + second).to_string());
        '!'
    });
    assert_eq!([1, 2].map(|n| coroutine.resume(n)), [Yielded("1".into()), Yielded("3".into())]);
    assert!(!coroutine.is_finished());
    assert_eq!(coroutine.resume(0), Complete('!'));
    assert!(coroutine.is_finished());
    assert_eq!(panic_of(|| coroutine.resume(0)), "resumed a coroutine that has finished");
}

#[test]
fn a_generator_is_lazy_and_fused_and_yields_from_any_depth() {
    fn descend(y: &Yielder<(), u32>, n: u32) {
        if n > 0 {
            y.suspend(n);
            descend(y, n - 1);
            y.suspend(n);
        }
    }
    let log = Log::default();
    let inner = log.clone();
    let mut generator = Generator::new(move |y| {
        inner.push("started");
        descend(y, 3);
    });
    assert!(log.take().is_empty());
    assert!(generator.by_ref().eq([3, 2, 1, 1, 2, 3]));
    assert_eq!([generator.next(), generator.next()], [None, None]);
}

#[test]
fn a_panic_reaches_the_resumer_through_nested_coroutines() {
    let mut outer =
        Generator::new(|y| Generator::<u8>::new(|_| panic!("deep")).for_each(|n| y.suspend(n)));
    assert_eq!(panic_of(|| outer.next()), "deep");
    assert_eq!(outer.next(), None);
}

#[test]
fn a_coroutine_returns_to_whoever_resumed_it_last() {
    let mut numbers = Generator::new(|y| (0..3).for_each(|n| y.suspend(n)));
    assert_eq!(numbers.next(), Some(0));
    let borrower = Fiber::new(|caller, mut numbers: Generator<u8>| {
        (caller.unwrap(), (numbers.next(), numbers))
    });
    let (taken, mut numbers) = resume!(borrower, numbers).1;
    assert_eq!([taken, numbers.next()], [Some(1), Some(2)]);
}

#[test]
fn a_drop_unwinds_a_started_body_and_only_drops_an_unstarted_one() {
    let log = Log::default();
    for start in [true, false] {
        let (inner, captured) = (log.clone(), log.on_drop("captured"));
        let mut generator = Generator::new(move |y| {
            let _locals = (inner.on_drop("local"), captured);
            y.suspend(());
            inner.push("resumed");
        });
        if start {
            generator.next();
        }
    }
    assert_eq!(log.take(), ["local", "captured", "captured"]);
}

#[test]
fn try_suspend_fails_instead_of_unwinding() {
    let log = Log::default();
    let inner = log.clone();
    let mut coroutine = Coroutine::new(move |y, ()| {
        let error = y.try_suspend(()).unwrap_err();
        inner.push(format!("{error}; panicking: {}", thread::panicking()));
        inner.on_drop("result")
    });
    coroutine.resume(());
    drop(coroutine);
    assert_eq!(log.take(), ["the coroutine is being dropped; panicking: false", "result"]);
}

#[test]
fn a_body_that_suspends_again_is_unwound_again() {
    let drops = Drops::default();
    let inner = drops.clone();
    let mut generator = Generator::new(move |y| {
        for _ in 0..3 {
            let payload =
                panic::catch_unwind(AssertUnwindSafe(|| y.suspend(inner.value()))).unwrap_err();
            assert!(is_forced_unwind(&payload));
        }
    });
    generator.next();
    drop(generator);
    assert_eq!(drops.count(), 3);
}

#[test]
#[cfg_attr(
    all(behaviour_only, any(windows, not(target_arch = "x86_64"))),
    ignore = "so many unwinds take minutes when emulated"
)]
fn a_body_that_never_ends_makes_the_drop_panic() {
    let mut generator = Generator::new(|y| {
        loop {
            let _ = panic::catch_unwind(AssertUnwindSafe(|| y.suspend(())));
        }
    });
    generator.next();
    assert!(panic_of(|| drop(generator)).contains("suspended again"));
}

#[test]
fn a_panic_during_the_drop_reaches_the_dropper() {
    let mut generator = Generator::new(|y| y.try_suspend(()).expect("cancelled"));
    generator.next();
    assert!(panic_of(|| drop(generator)).starts_with("cancelled"));
}

#[test]
fn an_inner_coroutine_may_suspend_the_outer_one() {
    let log = Log::default();
    let inner = log.clone();
    let mut outer = Generator::new(move |y| {
        let _local = inner.on_drop("outer");
        scope(|s| {
            let nested = s.generator(|own| {
                let _local = inner.on_drop("inner");
                own.suspend(1);
                y.suspend(2);
            });
            nested.for_each(|n| y.suspend(n));
        });
    });
    assert_eq!([outer.next(), outer.next()], [Some(1), Some(2)]);
    drop(outer);
    assert_eq!(log.take(), ["inner", "outer"]);
}

#[test]
fn the_yielder_of_a_suspended_coroutine_panics() {
    let intruder = crate::Shared::default();
    let slot = intruder.clone();
    let mut generator = Generator::new(move |y| {
        let seen = Cell::new(String::new());
        scope(|s| {
            slot.set(Some(s.fiber(|caller, ()| {
                seen.set(panic_of(|| y.suspend(String::new())));
                (caller.unwrap(), ())
            })));
            y.suspend(String::new());
        });
        y.suspend(seen.take());
    });
    generator.next();
    assert_eq!(resume!(intruder.take().unwrap()), None);
    assert_eq!(generator.next().unwrap(), "used the yielder of a coroutine that is suspended");
}
