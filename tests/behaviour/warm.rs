//! Once a thread has a stack cached, fibers need neither the heap nor the kernel.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use fiber_context::{Builder, Fiber, Generator, resume, resume_with, scope, stack};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        #[cfg(not(windows))]
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's duties are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's duties are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn work() {
    let captured = [1_u64; 20];
    let fiber = Fiber::<[u64; 3]>::new(move |caller, first| {
        let (caller, second) = resume!(caller.unwrap(), first);
        (caller.unwrap(), [second[0], captured[19], 0])
    });
    let (fiber, echoed) = resume!(fiber, [7; 3]);
    assert_eq!(Generator::new(|y| y.suspend(5)).sum::<u32>(), 5);
    assert_eq!(resume_with!(fiber.unwrap(), move |caller| (Some(caller), echoed)).1, [7, 1, 0]);
    assert_eq!(scope(|s| resume!(s.fiber(|caller, ()| (caller.unwrap(), echoed[0])), ()).1), 7);

    let across_a_boundary = Builder::new().stack_size(32 * 1024).generator(|y| {
        (0..10).for_each(|n| stack::with_room(64 * 1024, || y.suspend(n)));
    });
    assert_eq!(across_a_boundary.unwrap().sum::<u32>(), 45);
}

#[test]
#[cfg_attr(
    windows,
    ignore = "with MinGW a thread-local allocates, so the allocator cannot count in one"
)]
fn no_heap_allocation() {
    work();
    assert_ne!(ALLOCATIONS.replace(0), 0);
    work();
    assert_eq!(ALLOCATIONS.get(), 0);
}

#[test]
#[cfg(target_os = "linux")]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn no_system_call() {
    use fiber_test_support::{END_OF_CHILD, c, isolated};
    isolated(|| {
        work();
        println!("warm");
        assert_eq!(c::forbid_system_calls(), 1);
        (0..100).for_each(|_| work());
        println!("{END_OF_CHILD}");
        // SAFETY: `_exit` has no preconditions. An orderly exit would make other calls.
        unsafe { libc::_exit(0) }
    });
}
