//! Drops whose unwind passes through further coroutines, which have destructors of their own.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};

use fiber_context::{Generator, resume, scope};
use fiber_test_support::{Counted, Drops, OnDrop, isolated, panic_of};

use crate::destructors::{begun, dropped_anywhere};
use crate::started;

/// The inner guard yields in the middle of the outer unwind. Its consumer is then unwound too, and
/// drops the inner generator from a landing pad.
#[test]
fn an_inner_guard_may_yield_to_a_consumer_that_suspends() {
    dropped_anywhere(3, |drops| {
        begun(move |outer| {
            scope(|s| {
                let inner = s.generator(|y| {
                    let _close = OnDrop::new(|| (0..2).for_each(|_| y.suspend(drops.value())));
                    outer.suspend(drops.value());
                });
                inner.for_each(|item| outer.suspend(item));
            });
            unreachable!()
        })
    });
}

#[test]
fn a_consumer_may_panic_at_what_a_guard_yields_in_a_fibers_drop() {
    let drops = Drops::default();
    let local = drops.value();
    let fiber = started(|caller| {
        let mut items = Generator::new(|y| {
            let _close = OnDrop::new(|| y.suspend(local));
            let _ = resume!(caller);
        });
        assert!(items.next().is_none(), "unexpected");
        unreachable!()
    });
    assert_eq!((panic_of(|| drop(fiber)).as_str(), drops.count()), ("unexpected", 1));
}

/// Optimised, the inner resume is inlined into the landing pad.
#[test]
fn a_destructor_may_suspend_from_a_coroutine_that_it_resumes() {
    struct Finish<I: Iterator>(I);
    impl<I: Iterator> Drop for Finish<I> {
        #[inline(always)]
        fn drop(&mut self) {
            self.0.next();
        }
    }
    dropped_anywhere(41, |drops| {
        begun(move |outer| {
            scope(|s| {
                let footer = |_: &_| (0..40).for_each(|_| outer.suspend(drops.value()));
                let _finish = Finish(s.generator::<(), _>(footer));
                loop {
                    outer.suspend(drops.value());
                }
            })
        })
    });
}

#[test]
fn a_destructor_may_suspend_from_its_resumers_stack() {
    dropped_anywhere(2, |drops| {
        begun(move |outer| {
            scope(|s| {
                let mut guest = s.generator::<(), _>(|y| {
                    let _close =
                        OnDrop::new(|| y.on_resumer_stack(|| outer.suspend(drops.value())));
                    loop {
                        outer.suspend(drops.value());
                    }
                });
                guest.next();
            })
        })
    });
}

/// The thread panics throughout, so only the payload's end shows that this loop is no destructor.
#[test]
fn an_endless_inner_coroutine_is_unwound_after_a_swallowed_unwind() {
    let drops = Drops::default();
    let local = drops.value();
    let endless = begun(move |outer| {
        let _ = panic::catch_unwind(AssertUnwindSafe(|| outer.suspend(())));
        scope(|s| {
            s.generator::<(), _>(|_| {
                let _local = local;
                loop {
                    outer.suspend(());
                }
            })
            .next();
        });
    });
    panic_of(|| {
        let _endless = endless;
        panic!("dropper")
    });
    assert_eq!(drops.count(), 1);
}

#[test]
fn destructors_may_yield_in_a_panic_hook_and_after_it() {
    thread_local!(static OPEN: RefCell<Vec<Generator<Counted>>> = RefCell::default());
    isolated(|| {
        let drops = Drops::default();
        let open = || {
            let drops = drops.clone();
            begun(move |y| {
                let _close = OnDrop::new(|| y.suspend(drops.value()));
                y.suspend(drops.value());
            })
        };
        OPEN.set(vec![open(), open()]);
        panic::set_hook(Box::new(|_| drop(OPEN.take())));
        assert_eq!(panic_of(|| panic!("hooked")), "hooked");
        drop(open());
        assert_eq!(drops.count(), 6);
    });
}
