//! Drops, forced unwinds and panics.

use std::any::Any;
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::{mem, process, thread};

use fiber_context::{Fiber, Generator, is_forced_unwind, resume, resume_with, unwind_fiber};
use fiber_test_support::{Drops, END_OF_CHILD, Log, OnDrop, expect_abort, isolated, panic_of};

use crate::{Shared, fiber, holding, started};

type Payload = Box<dyn Any + Send>;

/// Suspends, and catches the forced unwind of a drop.
fn swallow(caller: Fiber) -> Payload {
    panic::catch_unwind(AssertUnwindSafe(|| resume!(caller))).unwrap_err()
}

#[test]
fn dropping_an_unstarted_fiber_only_drops_its_closure() {
    let log = Log::default();
    let inner = log.clone();
    let captured = OnDrop::new(move || inner.push(format!("panicking: {}", thread::panicking())));
    drop(fiber(move |_| {
        let _captured = captured;
        unreachable!()
    }));
    assert_eq!(log.take(), ["panicking: false"]);
}

#[test]
fn dropping_a_suspended_fiber_unwinds_it_from_the_top() {
    let log = Log::default();
    let inner = log.clone();
    drop(started(move |caller| {
        let _outer = inner.on_drop("outer");
        let nested = || {
            let _inner = inner.on_drop("inner");
            resume!(caller).unwrap()
        };
        let caller = nested();
        inner.push("resumed");
        caller
    }));
    log.push("dropper");
    assert_eq!(log.take(), ["inner", "outer", "dropper"]);
}

#[test]
fn a_drop_does_not_call_the_panic_hook() {
    isolated(|| {
        panic::set_hook(Box::new(|_| process::abort()));
        drop(holding(()));
        Generator::new(|y| y.suspend(())).next();
        assert_eq!(resume!(fiber(|main| unwind_fiber(main, ()))), None);
    });
}

#[test]
fn the_dropper_may_be_panicking_or_being_dropped() {
    let drops = Drops::default();
    let message = panic_of(|| {
        let _chain = holding((holding((holding(drops.value()), drops.value())), drops.value()));
        panic!("dropper");
    });
    assert_eq!((message.as_str(), drops.count(), thread::panicking()), ("dropper", 3, false));
}

#[test]
fn a_forgotten_fibers_stack_stays_intact() {
    let fiber = Fiber::<(), *const [u8; 64]>::new(|caller, ()| {
        let local = [7; 64];
        (resume!(caller.unwrap(), &raw const local).0.unwrap(), std::ptr::null())
    });
    let (suspended, local) = resume!(fiber, ());
    mem::forget(suspended);
    drop((0..300).map(|_| holding([0_u8; 400])).collect::<Vec<_>>());
    // SAFETY: the frame was never left.
    assert_eq!(unsafe { *local }, [7; 64]);
}

#[test]
fn a_fiber_that_swallows_the_unwind_and_returns_continues_the_dropper() {
    let log = Log::default();
    let (inner, unused) = (log.clone(), holding(log.on_drop("the returned fiber is dropped")));
    drop(started(move |caller| {
        inner.push(is_forced_unwind(&swallow(caller)));
        unused
    }));
    log.push("dropper");
    assert_eq!(log.take(), ["true", "the returned fiber is dropped", "dropper"]);
}

#[test]
fn a_fiber_that_swallows_the_unwind_may_switch_before_it_ends() {
    let log = Log::default();
    let inner = log.clone();
    drop(started(move |caller| {
        let payload = swallow(caller);
        inner.push(Generator::new(|y| y.suspend(1)).count());
        assert_eq!(resume!(holding(inner.on_drop("helper"))), None);
        panic::resume_unwind(payload)
    }));
    assert_eq!(log.take(), ["1", "helper"]);
}

#[test]
fn of_two_droppers_the_threads_stack_continues_and_the_other_is_unwound() {
    let log = Log::default();
    let (inner, local) = (log.clone(), log.on_drop("second dropper unwound"));
    let second = fiber(move |twice_dropped| {
        let _local = local;
        drop(twice_dropped);
        unreachable!()
    });
    drop(started(move |caller| {
        let _local = inner.on_drop("fiber unwound");
        swallow(caller);
        resume!(second).unwrap()
    }));
    assert_eq!(log.take(), ["second dropper unwound", "fiber unwound"]);
}

#[test]
fn a_kept_payload_is_an_ordinary_panic_elsewhere() {
    let steal = || {
        let kept = Shared::<Payload>::default();
        let slot = kept.clone();
        drop(started(move |caller| {
            slot.set(Some(swallow(caller)));
            holding(())
        }));
        kept.take().unwrap()
    };
    let payload = steal();
    assert!(is_forced_unwind(&thread::spawn(|| panic::resume_unwind(payload)).join().unwrap_err()));

    let payload = steal();
    let other = fiber(|_main| panic::resume_unwind(payload));
    assert!(is_forced_unwind(
        &panic::catch_unwind(AssertUnwindSafe(|| resume!(other))).unwrap_err()
    ));
    assert!(!is_forced_unwind(&panic::catch_unwind(|| panic!("plain")).unwrap_err()));
}

#[test]
fn a_panic_during_a_drop_reaches_the_dropper() {
    let stubborn = started(|caller| {
        swallow(caller);
        panic!("after the unwind")
    });
    assert_eq!(panic_of(|| drop(stubborn)), "after the unwind");

    let bomb = OnDrop::new(|| panic!("in the closure's destructor"));
    let unstarted = fiber(move |caller| (bomb, caller).1);
    assert_eq!(panic_of(|| drop(unstarted)), "in the closure's destructor");
}

#[test]
fn a_destructor_may_switch_while_unwinding() {
    let log = Log::default();
    let inner = log.clone();
    let helper = fiber(move |caller| {
        inner.push(format!("helper sees panicking: {}", thread::panicking()));
        caller
    });
    drop(holding(OnDrop::new(|| assert_eq!(resume!(helper), None))));
    assert_eq!(log.take(), ["helper sees panicking: true"]);
    assert!(!thread::panicking());
}

#[test]
fn a_panicking_fiber_may_suspend_in_a_destructor() {
    let main = Shared::default();
    let mut slot = Some(fiber(|caller| {
        main.set(Some(caller));
        let _pause = OnDrop::new(move || main.set(resume!(main.take().unwrap())));
        panic!("paused")
    }));
    resume!(&mut slot);
    assert!(thread::panicking());
    assert_eq!(panic_of(|| resume!(&mut slot)), "paused");
    assert!(!thread::panicking());
}

#[test]
fn an_injected_panic_comes_out_of_the_targets_resume() {
    let drops = Drops::default();
    let (main, local, captured) = (Shared::default(), drops.value(), drops.value());
    let slot = main.clone();
    let target = started(move |caller| {
        let _local = local;
        assert_eq!(panic_of(|| resume!(caller)), "injected");
        slot.take().unwrap()
    });
    let arrival = resume_with!(target, move |caller| {
        let _captured = captured;
        main.set(Some(caller));
        panic!("injected")
    });
    assert_eq!((arrival.0, drops.count()), (None, 2));
}

#[test]
fn an_injected_panic_in_an_unstarted_fiber_drops_its_closure() {
    let drops = Drops::default();
    let captured = drops.value();
    let unstarted = fiber(move |caller| (captured, caller).1);
    assert_eq!(panic_of(|| resume_with!(unstarted, |_main| panic!("early"))), "early");
    assert_eq!(drops.count(), 1);
}

#[test]
#[should_panic(expected = "its own message")]
fn a_failed_assertion_fails_only_its_test() {
    let _ = resume!(fiber(|outer| {
        let _ = resume!(fiber(|inner| {
            assert!(!inner.can_resume_from_any_thread(), "its own message");
            inner
        }));
        outer
    }));
}

#[test]
fn a_panic_aborts_if_the_threads_stack_is_not_parked() {
    expect_abort("not parked", || {
        let _ = resume!(fiber(|main| {
            mem::forget(main);
            panic!("nowhere to go")
        }));
    });
}

#[test]
fn a_fiber_may_drop_the_threads_handle_and_go_on() {
    isolated(|| {
        let _never = OnDrop::new(|| process::abort());
        let _ = resume!(fiber(|main| {
            drop(main);
            assert_eq!(resume!(holding(())), None);
            println!("{END_OF_CHILD}");
            process::exit(0)
        }));
        process::abort();
    });
}

#[test]
fn unwind_fiber_ends_a_fiber_from_any_depth_and_through_coroutines() {
    let log = Log::default();
    let inner = log.clone();
    let fiber = Fiber::<(), String>::new(move |caller, ()| {
        let _local = inner.on_drop("fiber");
        Generator::<()>::new(move |_| {
            let _local = inner.on_drop("coroutine");
            unwind_fiber(caller.unwrap(), "early".to_owned())
        })
        .next();
        unreachable!()
    });
    assert_eq!(resume!(fiber, ()), (None, "early".to_owned()));
    assert_eq!(log.take(), ["coroutine", "fiber"]);
}

#[test]
fn unwind_fiber_refuses_a_threads_own_stack() {
    let drops = Drops::default();
    assert!(panic_of(|| unwind_fiber(holding(drops.value()), ())).contains("thread's own stack"));
    assert_eq!(drops.count(), 1);
}

#[test]
fn a_panic_after_a_swallowed_unwind_fiber_is_not_lost() {
    let fiber = fiber(|main| {
        panic::catch_unwind(AssertUnwindSafe(|| unwind_fiber(main, ()))).unwrap_err();
        panic!("instead")
    });
    assert_eq!(panic_of(|| resume!(fiber)), "instead");
}

#[test]
fn a_forced_unwind_passes_outward_from_a_nested_coroutine() {
    let log = Log::default();
    let inner = log.clone();
    drop(started(move |caller| {
        let _local = inner.on_drop("fiber");
        Generator::<()>::new(move |_| {
            let _local = inner.on_drop("outer coroutine");
            Generator::<()>::new(move |_| {
                let _local = inner.on_drop("inner coroutine");
                let _ = resume!(caller);
            })
            .next();
        })
        .next();
        unreachable!()
    }));
    assert_eq!(log.take(), ["inner coroutine", "outer coroutine", "fiber"]);
}

#[test]
fn a_coroutine_on_the_threads_stack_is_parked_with_it() {
    let unwound = std::rc::Rc::new(Cell::new(false));
    let (seen, flag) = (unwound.clone(), unwound.clone());
    let mut generator = Generator::<()>::new(move |_| {
        let _local = OnDrop::new(move || flag.set(true));
        let _ = resume!(fiber(move |coroutine| {
            drop(coroutine);
            panic!("unwound by the drop: {}", seen.get())
        }));
    });
    assert_eq!(panic_of(|| generator.next()), "unwound by the drop: false");
    assert!(unwound.get());
}
