//! Fibers that are suspended on a stack of another library.
// Elsewhere no unwind table leads back from there, as docs/safety.md says.
#![cfg(all(unix, not(target_arch = "arm")))]

use fiber_context::{Fiber, Generator, resume, unwind_fiber};
use fiber_test_support::{Drops, panic_of};

const SIZE: usize = 1 << 20;

fn fiber(body: impl FnOnce(Fiber) -> Fiber + 'static) -> Fiber {
    Fiber::new(|caller, ()| (body(caller.expect("a resumer")), ()))
}

#[test]
fn a_drop_unwinds_through_the_other_stacks() {
    let drops = Drops::default();
    let [outer, inner] = [drops.value(), drops.value()];
    let suspended = resume!(fiber(|caller| {
        let _outer = outer;
        stacker::grow(SIZE, || {
            Generator::<()>::new(|_| {
                stacker::grow(SIZE, || drop((inner, resume!(caller))));
            })
            .next();
            unreachable!()
        })
    }));
    drop(suspended.unwrap());
    assert_eq!(drops.count(), 2);
}

#[test]
fn unwind_fiber_finds_its_fiber() {
    assert_eq!(resume!(fiber(|main| stacker::grow(SIZE, || unwind_fiber(main, ())))), None);
}

#[test]
fn on_top_of_the_threads_stack_it_is_parked() {
    let panicking = fiber(|main| {
        drop(main);
        panic!("after the drop")
    });
    assert_eq!(panic_of(|| stacker::grow(SIZE, || resume!(panicking))), "after the drop");
}
