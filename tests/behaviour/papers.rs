//! The worked examples of P0876R5, P0876R12 and P0099R1, with the results that the papers give.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;

use fiber_context::{Fiber, is_forced_unwind, resume, resume_with, scope, unwind_fiber};
use fiber_test_support::Log;

use crate::{Shared, fiber, holding, started};

#[test]
fn a_fiber_returns_to_main() {
    assert_eq!(resume!(fiber(|main| main)), None);
}

#[test]
fn each_switch_synthesises_a_handle() {
    let mut f = Some(fiber(|main| resume!(resume!(main).unwrap()).unwrap()));
    let alive = [(); 3].map(|()| {
        resume!(&mut f);
        f.is_some()
    });
    assert_eq!(alive, [true, true, false]);
}

#[test]
fn a_chain_of_four_returns_straight_to_the_first() {
    let log = Log::default();
    let slots: [Cell<Option<Fiber>>; 5] = Default::default();
    scope(|s| {
        for id in 1..=4 {
            let (log, slots) = (&log, &slots);
            slots[id].set(Some(s.fiber(move |_, ()| {
                log.push(format!("f{id}"));
                let _ = slots[id % 4 + 1].take().unwrap().resume_into(&slots[id], ());
                log.push(format!("f{id} again"));
                (slots[0].take().unwrap(), ())
            })));
        }
        let _ = slots[1].take().unwrap().resume_into(&slots[0], ());
        slots.iter().for_each(|slot| slot.set(None));
    });
    assert_eq!(log.take(), ["f1", "f2", "f3", "f4", "f1 again"]);
}

#[test]
fn termination_hands_over_to_another_fiber() {
    let (log, main) = (Log::default(), Cell::new(None));
    scope(|s| {
        let f1: Fiber = s.fiber(|previous, ()| {
            log.push("f1: entered first time");
            assert_eq!(previous, None);
            (main.take().unwrap(), ())
        });
        let f2: Fiber = s.fiber(|previous, ()| {
            log.push("f2: entered first time");
            main.set(previous);
            (f1, ())
        });
        assert_eq!(resume!(f2), None);
    });
    log.push("main: done");
    assert_eq!(log.take(), ["f2: entered first time", "f1: entered first time", "main: done"]);
}

/// Runs the ring of three for nine steps. `home` says in which slot a fiber puts the handle that
/// its resume returns.
fn ring(home: fn(own: usize) -> usize) -> String {
    let (log, main) = (Log::default(), Cell::new(None));
    let steps = Cell::new(0);
    let slots: [Cell<Option<Fiber>>; 3] = Default::default();
    scope(|s| {
        for own in 0..3 {
            let (log, main, steps, slots) = (&log, &main, &steps, &slots);
            slots[own].set(Some(s.fiber(move |previous, ()| {
                if own == 0 { main } else { &slots[own - 1] }.set(previous);
                while steps.replace(steps.get() + 1) < 9 {
                    log.push(format!("f{}", own + 1));
                    let next = slots[(own + 1) % 3].take().unwrap();
                    let came_back = resume!(next);
                    slots[home(own)].set(came_back);
                }
                (main.take().unwrap(), ())
            })));
        }
        assert_eq!(resume!(slots[0].take().unwrap()), None);
        slots.iter().for_each(|slot| slot.set(None));
    });
    log.take().join(" ")
}

#[test]
fn the_ring_of_three() {
    assert_eq!(ring(|own| (own + 2) % 3), "f1 f2 f3 f1 f2 f3 f1 f2 f3");
}

#[test]
fn a_handle_put_back_where_it_was_taken_changes_identity() {
    let (log, main, first) = (Log::default(), Cell::new(None), Cell::new(None));
    scope(|s| {
        let (log, main, first) = (&log, &main, &first);
        let f3: Fiber = s.fiber(move |_f2, ()| {
            let mut next = first.take();
            loop {
                log.push("f3");
                resume!(&mut next);
            }
        });
        let f2: Fiber = s.fiber(move |f1, ()| {
            first.set(f1);
            log.push("f2");
            (resume!(f3).unwrap(), ())
        });
        let f1: Fiber = s.fiber(move |previous, ()| {
            main.set(previous);
            let mut next = Some(f2);
            for _ in 0..4 {
                log.push("f1");
                resume!(&mut next);
            }
            (main.take().unwrap(), ())
        });
        assert_eq!(resume!(f1), None);
    });
    assert_eq!(log.take().join(" "), "f1 f2 f3 f1 f3 f1 f3 f1 f3");
}

#[derive(Default)]
struct Filament(Cell<Option<Fiber>>);

#[test]
fn filaments_need_not_know_who_ran_before() {
    type Switch = fn(&Rc<Filament>, &Filament);
    let by_injection: Switch = |own, next| {
        let own = Rc::clone(own);
        let stored = resume_with!(next.0.take().unwrap(), move |caller| {
            own.0.set(Some(caller));
            (None, ())
        });
        assert_eq!(stored.0, None);
    };
    let directly: Switch =
        |own, next| assert_eq!(next.0.take().unwrap().resume_into(&own.0, ()).0, None);

    for resume_next in [by_injection, directly] {
        let log = Log::default();
        let [main, a, b] = [(); 3].map(|()| Rc::new(Filament::default()));
        for (name, own, route) in [("a", &a, [&b, &main]), ("b", &b, [&main, &a])] {
            let (log, this, route) = (log.clone(), Rc::clone(own), route.map(Rc::clone));
            own.0.set(Some(Fiber::new(move |_, ()| {
                for next in route.iter().cycle() {
                    log.push(name);
                    assert!(this.0.take().is_none(), "a running filament is empty");
                    resume_next(&this, next);
                }
                unreachable!()
            })));
        }
        resume_next(&main, &a);
        resume_next(&main, &b);
        assert_eq!(log.take(), ["a", "b", "b", "a"]);
        drop((a.0.take(), b.0.take()));
    }
}

#[test]
fn injection() {
    let (log, data) = (Log::default(), Cell::new(0));
    let step = |what: &str| log.push(format!("{what}: {}", data.replace(data.get() + 1)));
    scope(|s| {
        let mut f: Option<Fiber> = Some(s.fiber(|mut main, ()| {
            step("f1: entered first time");
            resume!(&mut main);
            step("f1: entered second time");
            resume!(&mut main);
            step("f1: entered third time");
            (main.unwrap(), ())
        }));
        resume!(&mut f);
        step("f1: returned first time");
        resume!(&mut f);
        step("f1: returned second time");
        let ended = s.resume_with(f.unwrap(), |main| {
            step("f2: entered");
            data.set(-1);
            (Some(main), ())
        });
        assert_eq!(ended.0, None);
    });
    let expected = [
        "f1: entered first time: 0",
        "f1: returned first time: 1",
        "f1: entered second time: 2",
        "f1: returned second time: 3",
        "f2: entered: 4",
        "f1: entered third time: -1",
    ];
    assert_eq!(log.take(), expected);
}

#[test]
fn injection_into_an_unstarted_fiber_precedes_its_entry_function() {
    let log = Log::default();
    scope(|s| {
        let f: Fiber = s.fiber(|previous, ()| {
            log.push("topfunc");
            (previous.unwrap(), ())
        });
        let ended = s.resume_with(f, |previous| {
            log.push("injected");
            (Some(previous), ())
        });
        assert_eq!(ended.0, None);
    });
    assert_eq!(log.take(), ["injected", "topfunc"]);
}

#[test]
fn data_passes_by_capture() {
    let (log, i) = (Log::default(), Cell::new(1));
    scope(|s| {
        let mut lambda: Option<Fiber> = Some(s.fiber(|mut caller, ()| {
            log.push(format!("inside lambda,i=={}", i.replace(i.get() + 1)));
            resume!(&mut caller);
            (caller.unwrap(), ())
        }));
        resume!(&mut lambda);
        log.push(format!("i=={}", i.get()));
        resume!(&mut lambda);
        assert_eq!(lambda, None);
    });
    assert_eq!(log.take(), ["inside lambda,i==1", "i==2"]);
}

#[test]
fn data_passes_by_value() {
    let context = Fiber::<i32>::new(|caller, j| {
        assert_eq!(j, 1);
        let (caller, j) = resume!(caller.unwrap(), j + 1);
        (caller.unwrap(), j)
    });
    let (context, i) = resume!(context, 1);
    assert_eq!(i, 2);
    // P0099R1 leaves this last value indeterminate.
    assert_eq!(resume!(context.unwrap(), i), (None, 2));
}

#[test]
fn several_values_pass_as_a_tuple() {
    let context = Fiber::<(i32, i32)>::new(|caller, (i, j)| {
        let (caller, pair) = resume!(caller.unwrap(), (i + j, i - j));
        (caller.unwrap(), pair)
    });
    assert_eq!(resume!(context, (3, 2)).1, (5, 1));
}

#[test]
fn a_function_on_top_replaces_the_value() {
    let log = Log::default();
    scope(|s| {
        let mut context = Some(s.fiber(|mut main, mut data: i32| {
            for time in ["first", "second"] {
                log.push(format!("f1: entered {time} time: {data}"));
                data = resume!(&mut main, data + 1);
            }
            log.push(format!("f1: entered third time: {data}"));
            (main.unwrap(), data)
        }));
        let mut data = 0;
        for time in ["first", "second"] {
            data = resume!(&mut context, data + 1);
            log.push(format!("f1: returned {time} time: {data}"));
        }
        let log = &log;
        let ended = s.resume_with(context.unwrap(), move |main| {
            log.push(format!("f2: entered: {}", data + 1));
            (Some(main), -1)
        });
        assert_eq!(ended, (None, -1));
    });
    let expected = [
        "f1: entered first time: 1",
        "f1: returned first time: 2",
        "f1: entered second time: 3",
        "f1: returned second time: 4",
        "f2: entered: 5",
        "f1: entered third time: -1",
    ];
    assert_eq!(log.take(), expected);
}

const FIBONACCI: [u32; 10] = [0, 1, 1, 2, 3, 5, 8, 13, 21, 34];

#[test]
fn fibonacci_feeds_a_standard_algorithm() {
    let mut g = Some(Fiber::<(), u32>::new(|mut main, ()| {
        let (mut a, mut b) = (0, 1);
        loop {
            resume!(&mut main, a);
            (a, b) = (b, a + b);
        }
    }));
    let mut v = [0; 10];
    v.fill_with(|| resume!(&mut g));
    assert_eq!(v, FIBONACCI);
}

/// A fiber that is asked to stop, and resumed until it has, so that nothing is ever unwound.
#[derive(Default)]
struct Autocancel {
    fiber: Cell<Option<Fiber>>,
    stop_requested: Cell<bool>,
    done: Cell<bool>,
}

impl Autocancel {
    fn resume(&self, next: &Self) {
        assert_eq!(next.fiber.take().unwrap().resume_into(&self.fiber, ()).0, None);
    }

    fn cancel(&self, canceller: &Self) {
        self.stop_requested.set(true);
        while !self.done.get() {
            canceller.resume(self);
        }
    }
}

#[test]
fn autocancel_ends_a_generator_without_unwinding() {
    let [main, consumer, generator] = <[Autocancel; 3]>::default();
    let (a, mut v) = (Cell::new(0), [0; 10]);
    scope(|s| {
        generator.fiber.set(Some(s.fiber(|_, ()| {
            let mut b = 1;
            while !generator.stop_requested.get() {
                generator.resume(&consumer);
                b += a.replace(b);
            }
            generator.done.set(true);
            (main.fiber.take().unwrap(), ())
        })));
        consumer.fiber.set(Some(s.fiber(|_, ()| {
            v.fill_with(|| {
                consumer.resume(&generator);
                a.get()
            });
            consumer.done.set(true);
            (main.fiber.take().unwrap(), ())
        })));
        main.resume(&consumer);
        consumer.cancel(&main);
        generator.cancel(&main);
    });
    assert_eq!(v, FIBONACCI);
    assert!(generator.done.get());
}

#[test]
fn the_ways_to_terminate_all_destroy_the_locals() {
    let log = Log::default();
    assert_eq!(resume!(holding(log.on_drop("returned"))), None);

    let local = log.on_drop("unwind_fiber");
    let unwinding = fiber(|main| {
        let _local = local;
        unwind_fiber(main, ())
    });
    assert_eq!(resume!(unwinding), None);

    let injected = resume_with!(holding(log.on_drop("injected")), |main| unwind_fiber(main, ()));
    assert_eq!(injected.0, None);

    drop(holding(log.on_drop("dropped")));
    assert_eq!(log.take(), ["returned", "unwind_fiber", "injected", "dropped"]);
}

#[test]
fn one_fiber_destroys_another() {
    let (log, main) = (Log::default(), Shared::default());
    let (local, slot, inner) = (log.on_drop("f1 unwound"), main.clone(), log.clone());
    let f2 = fiber(move |f1| {
        drop(f1);
        inner.push("f2 goes on");
        slot.take().unwrap()
    });
    let f1 = fiber(move |previous| {
        let _local = local;
        main.set(Some(previous));
        resume!(f2).unwrap()
    });
    assert_eq!(resume!(f1), None);
    assert_eq!(log.take(), ["f1 unwound", "f2 goes on"]);
}

#[test]
fn a_correct_catch_passes_the_forced_unwind_on() {
    let log = Log::default();
    let inner = log.clone();
    drop(started(move |main| {
        let payload = panic::catch_unwind(AssertUnwindSafe(|| resume!(main))).unwrap_err();
        inner.push(is_forced_unwind(&payload));
        panic::resume_unwind(payload)
    }));
    assert_eq!(log.take(), ["true"]);
}
