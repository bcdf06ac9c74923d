//! Handles, and the forms of a switch.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashSet};
use std::panic;

use fiber_context::{Fiber, resume, resume_with};
use fiber_test_support::{Drops, Log, isolated, panic_of};

use crate::{Shared, fiber, holding, started};

fn doubler() -> Fiber<u32> {
    Fiber::new(|mut caller, mut n| {
        loop {
            n = resume!(&mut caller, 2 * n);
        }
    })
}

#[test]
fn an_optional_handle_is_one_word() {
    assert_eq!(size_of::<Option<Fiber<String, [u8; 100]>>>(), size_of::<usize>());
}

#[test]
fn methods_and_macros_agree() {
    let (fiber, a) = doubler().resume(1);
    let (fiber, b) = resume!(fiber.unwrap(), 2,);
    let (fiber, c) = fiber.unwrap().resume_with(|caller| (Some(caller), 3));
    let (mut slot, d) = resume_with!(fiber.unwrap(), |caller| (Some(caller), 4));
    assert_eq!([a, b, c, d, resume!(&mut slot, 5)], [2, 4, 6, 8, 10]);
}

#[test]
fn a_slot_may_be_any_place() {
    macro_rules! through {
        ($slot:expr) => {
            resume!($slot, 3)
        };
    }
    let slots = RefCell::new(vec![Some(doubler())]);
    assert_eq!(resume!(&mut slots.borrow_mut()[0], 1), 2);
    assert_eq!(resume!(&mut *slots.borrow_mut().first_mut().unwrap(), 2), 4);
    assert_eq!(through!(&mut slots.borrow_mut()[0]), 6);
}

#[test]
fn arguments_are_evaluated_once_and_in_order() {
    let log = Log::default();
    let mut slot = resume!((log.push("fiber"), doubler()).1, (log.push("value"), 1).1).0;
    resume!(&mut *(log.push("slot"), &mut slot).1, (log.push("value"), 1).1);
    let _ = resume_with!((log.push("fiber"), slot.unwrap()).1, {
        log.push("function");
        |caller| (Some(caller), 0)
    });
    assert_eq!(log.take(), ["fiber", "value", "slot", "value", "fiber", "function"]);
}

#[test]
fn an_argument_may_switch_or_use_the_macros_names() {
    let (fiber, mut slot, value, types) = (doubler(), Some(doubler()), 1, 2);
    assert_eq!(resume!(fiber, resume!(&mut slot, value + types)).1, 12);
}

#[test]
fn an_argument_that_panics_loses_nothing() {
    let drops = Drops::default();
    let fail = || panic!("argument");
    assert_eq!(panic_of(|| resume!(holding(drops.value()), fail())), "argument");
    assert_eq!(drops.count(), 1);

    let mut slot = Some(holding(drops.value()));
    assert_eq!(panic_of(|| resume!(&mut slot, fail())), "argument");
    assert!(slot.is_some());
}

#[test]
fn an_empty_slot_panics_at_the_callers_line_and_drops_the_value() {
    isolated(|| {
        thread_local!(static PLACE: Cell<(String, u32)> = Cell::default());
        panic::set_hook(Box::new(|info| {
            PLACE.set(info.location().map(|at| (at.file().into(), at.line())).unwrap())
        }));
        let (drops, mut slot) = (Drops::default(), None::<Fiber<_, ()>>);
        let (message, line) = (panic_of(|| resume!(&mut slot, drops.value())), line!());
        drop(panic::take_hook());
        assert!(message.contains("empty slot"));
        assert_eq!((PLACE.take(), drops.count()), ((file!().into(), line), 1));
    });
}

#[test]
fn resume_into_refuses_an_occupied_slot() {
    let slot = Cell::new(Some(doubler()));
    assert!(panic_of(|| doubler().resume_into(&slot, 1)).contains("empty slot"));
    assert_eq!(resume!(slot.take().unwrap(), 4).1, 8);
}

#[test]
fn an_injected_function_may_resume_its_caller_and_go_on_later() {
    let (fiber, early) = doubler().resume_with(|caller| {
        let (caller, n) = resume!(caller, 100);
        (caller, n + 1)
    });
    assert_eq!((early, resume!(fiber.unwrap(), 5).1), (100, 12));
}

#[test]
fn an_injected_function_may_hand_over_another_fiber() {
    let main = Shared::default();
    let slot = main.clone();
    let last = Fiber::new(move |_, ()| (slot.take().unwrap(), ()));
    let arrival = resume_with!(holding(()), move |caller| {
        main.set(Some(caller));
        (Some(last), ())
    });
    assert_eq!(arrival.0, None);
}

#[test]
fn handles_are_distinct_and_ordered() {
    let fibers: Vec<Fiber> = (0..10).map(holding).collect();
    assert_eq!(fibers.iter().collect::<BTreeSet<_>>().len(), 10);
    assert_eq!(fibers.iter().collect::<HashSet<_>>().len(), 10);
    assert_ne!(fibers[0], fibers[1]);
    assert_eq!(fibers[0].cmp(&fibers[1]), fibers[1].cmp(&fibers[0]).reverse());
    assert_eq!(fibers.iter().position(|fiber| *fiber == fibers[3]), Some(3));
}

#[test]
fn debug_tells_a_threads_stack_from_a_fiber() {
    let suspended = started(|main| {
        assert!(format!("{main:?}").contains("thread_stack: true"));
        resume!(main).unwrap()
    });
    assert!(format!("{suspended:?}").contains("thread_stack: false"));
}

#[test]
fn fibers_nest_deeply() {
    fn nest(depth: u32) -> Fiber {
        fiber(move |caller| {
            if depth > 0 {
                assert_eq!(resume!(nest(depth - 1)), None);
            }
            caller
        })
    }
    assert_eq!(resume!(nest(1000)), None);
}
