//! A borrow never ends while a fiber that has it is unfinished.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::{mem, thread};

use fiber_context::{Fiber, Generator, LendRef, Scope, Scoped, resume, scope};
use fiber_test_support::{Log, OnDrop, expect_abort, panic_of};

use crate::{Shared, fiber, holding};

const OUT_OF_REACH: &str = "a scope ended while a fiber that borrows from it is unfinished";

/// A fiber that has lent `local` to another thread, and waits to be told its next step.
fn lender<'s>(
    s: &'s Scope<'s, '_>,
    local: &'s str,
    step: impl FnOnce(Fiber) -> Fiber + 's,
) -> Fiber {
    s.fiber(move |caller, ()| {
        thread::scope(|threads| {
            threads.spawn(|| assert_eq!(local, "local"));
            (step(caller.unwrap()), ())
        })
    })
}

fn suspended_lender<'s>(s: &'s Scope<'s, '_>, local: &'s str) -> Fiber {
    resume!(lender(s, local, |caller| resume!(caller).unwrap())).unwrap()
}

#[test]
fn a_dropped_handle_lets_the_scope_end() {
    let local = String::from("local");
    assert!(scope(|s| suspended_lender(s, &local).can_resume_from_any_thread()));
}

#[test]
fn a_forgotten_handle_aborts() {
    expect_abort(OUT_OF_REACH, || scope(|s| mem::forget(suspended_lender(s, "local"))));
}

#[test]
fn a_handle_in_a_cycle_aborts() {
    struct Cycle(#[allow(dead_code)] Fiber, Cell<Option<Rc<Cycle>>>);
    expect_abort(OUT_OF_REACH, || {
        scope(|s| {
            let cycle = Rc::new(Cycle(suspended_lender(s, "local"), Cell::new(None)));
            cycle.1.set(Some(cycle.clone()));
        });
    });
}

#[test]
fn a_handle_swapped_with_an_outer_scopes_aborts() {
    expect_abort(OUT_OF_REACH, || {
        scope(|outer| {
            let mut kept = suspended_lender(outer, "local");
            let local = String::from("local");
            scope(|inner| drop(mem::replace(&mut kept, suspended_lender(inner, &local))));
        });
    });
}

#[test]
fn a_handle_given_to_a_static_fiber_aborts() {
    expect_abort(OUT_OF_REACH, || {
        let (main, kept) = (Shared::default(), Shared::default());
        let (slot, keeper) = (main.clone(), kept.clone());
        let thief = fiber(move |borrower| {
            keeper.set(Some(borrower));
            slot.take().unwrap()
        });
        scope(|s| {
            resume!(lender(s, "local", |caller| {
                main.set(Some(caller));
                resume!(thief).unwrap()
            }))
        });
    });
}

#[test]
fn a_returned_handle_aborts_even_if_unstarted_or_during_a_panic() {
    expect_abort(OUT_OF_REACH, || drop(scope(|s| lender(s, "local", |caller| caller))));
    expect_abort(OUT_OF_REACH, || {
        panic_of(|| {
            scope(|s| {
                mem::forget(suspended_lender(s, "local"));
                panic!("while one is unfinished");
            });
        });
    });
}

#[test]
fn a_suspended_injection_counts() {
    expect_abort(OUT_OF_REACH, || {
        drop(scope(|s| s.resume_with(holding(()), |caller| resume!(caller, ()))))
    });

    let log = Log::default();
    scope(|s| {
        drop(s.resume_with(holding(()), |caller| {
            let _local = log.on_drop("injection unwound");
            resume!(caller, ())
        }));
    });
    assert_eq!(log.take(), ["injection unwound"]);
}

#[test]
fn borrowed_values_pass_both_ways() {
    let mut words = [String::from("a"), String::from("b")];
    scope(|s| {
        let mut exclaim = Some(s.fiber(|mut caller, mut word: &mut String| {
            loop {
                word.push('!');
                word = resume!(&mut caller, word.as_str());
            }
        }));
        let seen: Vec<&str> = words.iter_mut().map(|word| resume!(&mut exclaim, word)).collect();
        assert_eq!(seen, ["a!", "b!"]);
    });
}

#[test]
fn the_scope_unwinds_leaked_coroutines_newest_first() {
    let log = Log::default();
    scope(|s| {
        let mut generator = s.generator(|y| (log.on_drop("generator"), y.suspend(())).1);
        generator.next();
        let mut sink = s.sink(|input| (log.on_drop("sink"), input.count()).1);
        sink.push(()).unwrap();
        let symmetric = s.symmetric_coroutine(|y, ()| (log.on_drop("symmetric"), y.suspend()).1);
        symmetric.call(());
        let unstarted = log.on_drop("unstarted");
        mem::forget((generator, sink, symmetric, s.future(|_| drop(unstarted))));
    });
    assert_eq!(log.take(), ["unstarted", "symmetric", "sink", "generator"]);
}

#[test]
fn a_coroutine_that_holds_its_own_handle_finds_it_finished() {
    let log = Log::default();
    scope(|s| {
        let cycle: Rc<RefCell<Option<Generator<(), Scoped<'_>>>>> = Rc::default();
        let (own, log) = (cycle.clone(), &log);
        *cycle.borrow_mut() = Some(s.generator(move |y| {
            let _reenter =
                OnDrop::new(|| log.push(own.borrow_mut().as_mut().unwrap().next().is_none()));
            y.suspend(());
        }));
        cycle.borrow_mut().as_mut().unwrap().next();
    });
    assert_eq!(log.take(), ["true"]);
}

#[test]
fn a_panic_while_closing_spares_no_other_coroutine() {
    let log = Log::default();
    let message = panic_of(|| {
        scope(|s| {
            let (local, bomb) = (log.on_drop("older"), OnDrop::new(|| panic!("bomb")));
            mem::forget([s.generator::<(), _>(|_| drop(local)), s.generator(|_| drop(bomb))]);
        });
    });
    assert_eq!((message.as_str(), log.take()), ("bomb", vec!["older".to_owned()]));
}

#[test]
fn a_leaked_lender_aborts() {
    expect_abort(OUT_OF_REACH, || {
        scope(|s| {
            let lender = Box::leak(Box::new(
                s.lending_coroutine::<(), LendRef<u8>, (), _>(|y, ()| y.suspend(&1)),
            ));
            lender.resume(());
        });
    });
}

#[test]
fn a_forced_unwind_passes_through_a_scope() {
    let log = Log::default();
    let inner = log.clone();
    drop(crate::started(move |caller| {
        let _local = inner.on_drop("owner");
        scope(|s| {
            let mut leaked = s.generator(|y| (inner.on_drop("member"), y.suspend(())).1);
            leaked.next();
            mem::forget(leaked);
            resume!(caller).unwrap()
        })
    }));
    assert_eq!(log.take(), ["member", "owner"]);
}

#[test]
fn a_failed_constructor_does_not_count() {
    scope(|s| assert!(s.builder().stack_size(usize::MAX).generator::<(), _>(|_| {}).is_err()));
}
