//! `Yielder::on_resumer_stack`.

use std::cell::RefCell;
use std::hint::black_box;
use std::panic::{self, AssertUnwindSafe};

use fiber_context::stack::UnwindPath;
use fiber_context::{Builder, Generator, Yielder, resume, scope, stack};
use fiber_test_support::{Drops, OnDrop, panic_of};

use crate::started;

fn guest<T: 'static>(body: impl FnOnce(&Yielder<(), T>) + 'static) -> Generator<T> {
    Builder::new().stack_size(32 << 10).generator(body).unwrap()
}

fn large_frame(seed: u8) -> usize {
    black_box(&mut [seed; 60_000]).iter().map(|&byte| usize::from(byte)).sum()
}

#[test]
fn the_call_has_the_room_of_whoever_resumed_last() {
    let mut sums = guest(|y| {
        for seed in 1.. {
            y.suspend(y.on_resumer_stack(|| y.on_resumer_stack(|| large_frame(seed))));
        }
    });
    assert_eq!(sums.next(), Some(60_000));
    assert_eq!(scope(|s| s.generator(|y| y.suspend(sums.next())).next()), Some(Some(120_000)));
    assert_eq!(sums.next(), Some(180_000));
}

#[test]
fn the_call_may_grow_and_run_coroutines() {
    let mut outer = guest(|y| {
        y.suspend(y.on_resumer_stack(|| {
            assert!(stack::remaining().unwrap() > 64 << 10);
            stack::with_room(16 << 20, || {
                guest(|y| y.suspend(y.on_resumer_stack(|| large_frame(1)))).next()
            })
        }));
    });
    assert_eq!(outer.next(), Some(Some(60_000)));
}

#[test]
fn a_panic_comes_out_in_the_guest() {
    let mut messages = guest(|y| {
        y.suspend(panic_of(|| y.on_resumer_stack(|| panic!("on the host"))));
        y.suspend(panic_of(|| y.on_resumer_stack(|| y.suspend(String::new()))));
    });
    assert_eq!(messages.next().unwrap(), "on the host");
    assert!(messages.next().unwrap().contains("`on_resumer_stack`"));
    assert_eq!(messages.next(), None);
}

#[test]
fn a_fiber_that_is_dropped_in_the_call_unwinds_both_stacks() {
    let drops = Drops::default();
    let [on_fiber, on_guest, on_host] = [(); 3].map(|()| drops.value());
    drop(started(|caller| {
        let _local = on_fiber;
        Generator::<()>::new(|y| {
            let _local = on_guest;
            y.on_resumer_stack(|| drop((on_host, resume!(caller))));
        })
        .next();
        unreachable!()
    }));
    assert_eq!(drops.count(), 3);
}

#[test]
fn the_resumer_may_suspend_inside_the_call() {
    let numbers = Generator::new(|outer| {
        scope(|s| {
            let inner = s.generator(|y| {
                (0..3).for_each(|n| y.suspend(y.on_resumer_stack(|| (outer.suspend(n), n + 10).1)))
            });
            inner.for_each(|n| outer.suspend(n));
        });
    });
    assert!(numbers.take(5).eq([0, 10, 1, 11, 2]));
}

/// The frames of the call lie on the thread's own stack, but they are the fiber's.
#[test]
fn a_fiber_that_borrows_the_yielder_is_unwound_from_its_host_call() {
    let drops = Drops::default();
    let [on_fiber, on_host] = [(); 2].map(|()| drops.value());
    let mut guest = Generator::new(|y| {
        scope(|s| {
            let borrower = s.fiber(|body, ()| {
                let _local = on_fiber;
                y.on_resumer_stack(|| drop((on_host, resume!(body.unwrap()))));
                unreachable!()
            });
            drop(resume!(borrower).unwrap());
        });
        y.suspend(y.on_resumer_stack(|| large_frame(1)));
    });
    assert_eq!((guest.next(), drops.count()), (Some(60_000), 2));
}

/// The call is inlined into the destructor, and that into the landing pad.
#[test]
fn the_unwind_tables_see_a_destructor_through_a_host_call() {
    #[inline(never)]
    fn ask(y: &Yielder<(), ()>, target: &u8, answers: &RefCell<Vec<UnwindPath>>) {
        let ask = || answers.borrow_mut().push(stack::unwind_path_to(target));
        let _in_destructor = OnDrop::new(|| y.on_resumer_stack(ask));
        y.on_resumer_stack(ask);
        panic::resume_unwind(Box::new(()));
    }
    Generator::new(|y| {
        let (target, answers) = (0, RefCell::default());
        assert!(panic::catch_unwind(AssertUnwindSafe(|| ask(y, &target, &answers))).is_err());
        let answers = answers.into_inner();
        assert!(
            answers[0] != UnwindPath::Barred && answers[1] == UnwindPath::Barred,
            "{answers:?}"
        );
    })
    .count();
}
