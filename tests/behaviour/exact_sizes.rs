//! `Builder::exact_stack_size`.

use std::collections::HashSet;
use std::hint::black_box;

use fiber_context::stack::{self, ProtectedFixedSize};
use fiber_context::{Builder, Generator};
use fiber_test_support::{expect_abort, isolated};

use crate::overflow::{on_fiber, recurse};

/// Yields the room that its body has.
fn probe(builder: Builder) -> Generator<usize> {
    builder.generator(|y| y.suspend(stack::remaining().unwrap())).unwrap()
}

fn exact(size: usize) -> Builder {
    Builder::new().exact_stack_size(size)
}

/// More sizes than the allocator has classes for, and stacks at every place in their slabs.
#[test]
fn the_frames_get_the_same_room_on_every_stack() {
    let mut used = HashSet::new();
    for size in (1..=12).map(|n| 50_000 * n).chain([32 << 10, 256 << 10]) {
        let mut probes = Vec::from_iter((0..20).map(|_| probe(exact(size))));
        probes.push(probe(exact(size).allocator(ProtectedFixedSize::new())));
        used.extend(probes.iter_mut().map(|probe| size - probe.next().unwrap()));
    }
    assert!(used.len() == 1 && used.iter().all(|&used| used < 8192), "{used:?}");
}

#[test]
fn a_fiber_and_a_large_closure_get_no_more() {
    let captured = [1_u8; 3000];
    let fiber = exact(100_000).fiber(move |caller, ()| {
        black_box(&captured);
        (caller.unwrap(), stack::remaining().unwrap())
    });
    assert!((50_000..100_000).contains(&fiber.unwrap().resume(()).1));
}

#[test]
fn a_size_of_its_own_takes_no_more_address_space_and_is_cached() {
    isolated(|| {
        let size = (1 << 20) + 1;
        let mut first = probe(exact(size));
        let bounds = first.stack_location().unwrap().stack();
        assert!(bounds.end.addr() - bounds.start.addr() < size + (128 << 10));
        first.next();
        drop(first);
        // Released, the stack would be unmapped with its slab.
        assert!(stack::locate(bounds.start).is_some());
        assert_eq!(probe(exact(size)).stack_location().unwrap().stack(), bounds);
    });
}

#[test]
fn an_overflow_is_reported_with_that_size() {
    expect_abort("of 640 KiB", || on_fiber(exact(640 << 10), recurse));
}
