//! Destructors that suspend while an unwind runs them.

use std::future::{pending, ready};
use std::panic::{self, AssertUnwindSafe};
use std::pin::pin;
use std::task::{Context, Waker};
use std::thread;

use fiber_context::stack::with_room;
use fiber_context::{
    Coroutine, Fiber, FiberFuture, Generator, LendRef, LendingCoroutine, Sink, SymmetricCoroutine,
    Yielder, resume, scope,
};
use fiber_test_support::{Counted, Drops, Log, OnDrop, expect_abort, panic_of};

use crate::{Shared, fiber, holding};

/// Drops what `make` gives in every kind of place, and checks that `count` values go with it.
pub(crate) fn dropped_anywhere<T: 'static>(count: usize, make: fn(Drops) -> T) {
    let places: [fn(T); 6] = [
        drop,
        |value| {
            let message = panic_of(|| {
                let _value = value;
                panic!("dropper")
            });
            assert_eq!(message, "dropper");
        },
        |value| assert_eq!(resume!(fiber(|caller| (drop(value), caller).1)), None),
        |value| drop(holding(value)),
        |value| assert_eq!(resume!(fiber(|caller| (drop(holding(value)), caller).1)), None),
        |value| _ = Generator::new(|y| drop((value, y.suspend(())))).next(),
    ];
    for (index, place) in places.into_iter().enumerate() {
        let drops = Drops::default();
        place(make(drops.clone()));
        assert_eq!((drops.count(), thread::panicking()), (count, false), "place {index}");
    }
}

pub(crate) fn begun<T: 'static>(body: impl FnOnce(&Yielder<(), T>) + 'static) -> Generator<T> {
    let mut generator = Generator::new(body);
    assert!(generator.next().is_some());
    generator
}

#[test]
fn any_number_of_destructors_may_yield() {
    dropped_anywhere(201, |drops| {
        begun(move |y| {
            let twice = || OnDrop::new(|| (0..2).for_each(|_| y.suspend(drops.value())));
            let _guards: Vec<_> = (0..100).map(|_| twice()).collect();
            loop {
                y.suspend(drops.value());
            }
        })
    });
}

#[test]
fn a_destructor_may_yield_from_a_scope_or_a_segment() {
    dropped_anywhere(3, |drops| {
        begun(move |y| {
            let _guard = OnDrop::new(|| {
                scope(|_| y.suspend(drops.value()));
                with_room(1 << 20, || y.suspend(drops.value()));
            });
            y.suspend(drops.value());
        })
    });
}

#[test]
fn a_sinks_input_ends() {
    dropped_anywhere(1, |drops| {
        struct Drain<I: Iterator>(I, Drops);
        impl<I: Iterator> Drop for Drain<I> {
            fn drop(&mut self) {
                assert_eq!(self.0.by_ref().count(), 0);
                self.1.value();
            }
        }
        let mut sink = Sink::new(|input| {
            Drain(input, drops).0.by_ref().count();
            unreachable!("only a destructor sees the end")
        });
        sink.push("one").unwrap();
        sink
    });
}

#[test]
fn a_lender_and_a_symmetric_coroutine_return_too() {
    dropped_anywhere(1, |drops| {
        let mut lending = LendingCoroutine::<(), LendRef<Counted>, ()>::new(move |lender, ()| {
            let _guard = OnDrop::new(|| lender.suspend(&drops.value()));
            lender.suspend(&Drops::default().value());
        });
        lending.resume(());
        lending
    });
    dropped_anywhere(1, |drops| {
        let other = SymmetricCoroutine::<Counted>::new(|_, _| unreachable!());
        let symmetric = SymmetricCoroutine::<()>::new(move |y, ()| {
            let _guard =
                OnDrop::new(|| (y.suspend(), y.yield_to(&other.sibling(), drops.value())).0);
            y.suspend();
        });
        symmetric.call(());
        symmetric
    });
}

#[test]
fn the_try_calls_fail_and_a_ready_future_is_no_trouble() {
    dropped_anywhere(40, |drops| {
        let mut future = FiberFuture::new(move |awaiter| {
            let _guard = OnDrop::new(|| {
                for _ in 0..40 {
                    assert!(awaiter.try_wait(pending::<()>()).unwrap_err().is_in_destructor());
                    awaiter.wait(ready(drops.value()));
                }
            });
            let cancelled = awaiter.try_wait(pending::<()>()).unwrap_err();
            assert!(!cancelled.is_in_destructor());
            cancelled.unwind()
        });
        assert!(pin!(&mut future).poll(&mut Context::from_waker(Waker::noop())).is_pending());
        future
    });
}

#[test]
fn a_coroutine_that_yields_from_its_scoped_fibers_may_be_dropped_anywhere() {
    /// Yields from inside `depth` fibers, which are of one scope or each of its own.
    fn descend(y: &Yielder<(), ()>, drops: &Drops, depth: u32) {
        let _local = drops.value();
        if depth == 0 {
            return y.suspend(());
        }
        scope(|s| {
            let inner: Fiber = s.fiber(|caller, ()| {
                descend(y, drops, depth - 1);
                (caller.unwrap(), ())
            });
            assert_eq!(resume!(inner), None);
        });
    }
    dropped_anywhere(2, |drops| begun(move |y| descend(y, &drops, 1)));
    dropped_anywhere(4, |drops| begun(move |y| descend(y, &drops, 3)));
    dropped_anywhere(2, |drops| {
        begun(move |y| {
            scope(|s| {
                let inner: Fiber = s.fiber(|caller, ()| {
                    drop((drops.value(), y.suspend(())));
                    (caller.unwrap(), ())
                });
                let outer: Fiber = s.fiber(|caller, ()| {
                    drop((drops.value(), resume!(inner)));
                    (caller.unwrap(), ())
                });
                assert_eq!(resume!(outer), None);
            });
        })
    });
}

#[test]
fn a_coroutine_that_yields_during_its_own_panic_may_be_dropped() {
    let log = Log::default();
    let panicking = || {
        let log = log.clone();
        begun(move |y| {
            let _guard = OnDrop::new(|| (y.suspend(()), log.push("returned")).0);
            panic!("its own")
        })
    };
    assert_eq!(panic_of(|| drop(panicking())), "its own");
    let message = panic_of(|| {
        let _generator = panicking();
        panic!("the dropper's")
    });
    assert_eq!((message.as_str(), thread::panicking()), ("the dropper's", false));
    assert_eq!(log.take(), ["returned", "returned"]);
}

#[test]
#[cfg_attr(
    all(behaviour_only, any(windows, not(target_arch = "x86_64"))),
    ignore = "so many unwinds take minutes when emulated"
)]
fn a_body_that_swallows_the_unwind_is_still_given_up() {
    let stubborn = begun(|y| {
        loop {
            let _ = panic::catch_unwind(AssertUnwindSafe(|| {
                let _guard = OnDrop::new(|| y.suspend(()));
                y.suspend(());
            }));
        }
    });
    assert!(panic_of(|| drop(stubborn)).contains("suspended again"));
}

#[test]
fn without_a_value_the_abort_names_the_cure() {
    expect_abort("`try_suspend`", || {
        let mut asking = Coroutine::<u8, (), ()>::new(|y, _| {
            let _guard = OnDrop::new(|| _ = y.suspend(()));
            y.suspend(());
        });
        asking.resume(0);
    });
    expect_abort("`Awaiter::try_wait`", || {
        let future = FiberFuture::new(|awaiter| {
            let _guard = OnDrop::new(|| scope(|_| awaiter.wait(pending())));
            awaiter.wait(pending::<()>());
        });
        let _ = pin!(future).poll(&mut Context::from_waker(Waker::noop()));
    });
    expect_abort("`Fiber::try_resume`", || {
        drop(resume!(fiber(|main| {
            let _guard = OnDrop::new(|| drop(resume!(main)));
            panic!("paused")
        })));
    });
}

#[test]
fn try_resume_lets_a_fiber_be_dropped_in_its_destructor() {
    let seen = Shared::default();
    let noted = seen.clone();
    let paused = resume!(fiber(move |main| {
        let _guard = OnDrop::new(|| scope(|_| noted.set(main.try_resume(()).err())));
        panic!("paused")
    }));
    assert_eq!(panic_of(|| drop(paused)), "paused");
    assert!(seen.take().unwrap().is_in_destructor());
}

#[test]
fn a_body_may_catch_the_unwind_of_each_of_many_jobs() {
    dropped_anywhere(300, |drops| {
        begun(move |y| {
            for _ in 0..300 {
                let _job = drops.value();
                assert!(panic::catch_unwind(AssertUnwindSafe(|| y.suspend(()))).is_err());
            }
        })
    });
}

/// Runs its closure where the optimiser is told to inline it: in the landing pad.
struct Inlined<F: FnMut()>(F);

impl<F: FnMut()> Drop for Inlined<F> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0();
    }
}

#[test]
fn a_destructor_may_yield_inside_a_catch_of_its_own() {
    dropped_anywhere(1, |drops| {
        begun(move |y| {
            let flush = || (y.suspend(()), drop(drops.value()));
            let _guard = Inlined(|| _ = panic::catch_unwind(AssertUnwindSafe(flush)));
            y.suspend(());
        })
    });
}

#[test]
fn a_destructor_may_yield_any_number_of_times_through_a_sink() {
    dropped_anywhere(3000, |drops| {
        begun(move |y| {
            scope(|s| {
                let mut encoder = s.sink(|input| input.for_each(|value| y.suspend(Some(value))));
                let _guard = Inlined(|| encoder.extend((0..3000).map(|_| drops.value())));
                y.suspend(None);
            });
        })
    });
}

/// The outer drop begins during the inner one, which is still recorded.
#[test]
fn a_coroutine_may_be_dropped_while_a_destructor_of_an_inner_one_yields() {
    let drops = Drops::default();
    let counted = drops.clone();
    drop(begun(move |outer| {
        scope(|s| {
            let flush = || (outer.suspend(()), outer.suspend(()), drop(counted.value()));
            let mut inner = s.generator(move |y| {
                let _guard = Inlined(|| _ = panic::catch_unwind(AssertUnwindSafe(flush)));
                y.suspend(());
            });
            inner.next();
        });
    }));
    assert_eq!((drops.count(), thread::panicking()), (1, false));
}

/// Enough rounds for a build that is optimised by their profile to inline the destructor.
#[test]
fn trained_destructors_may_yield() {
    let drops = Drops::default();
    for _ in 0..if cfg!(debug_assertions) { 10 } else { 2000 } {
        let drops = drops.clone();
        drop(begun(move |y| {
            let _guard = OnDrop::new(|| (y.suspend(()), drop(drops.value())).0);
            y.suspend(());
        }));
    }
    assert_eq!(drops.count(), if cfg!(debug_assertions) { 10 } else { 2000 });
}
