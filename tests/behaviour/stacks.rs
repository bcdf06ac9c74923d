//! Sizes, allocators and queries.

use std::hint::black_box;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::mpsc::{self, Sender};
use std::{env, io};

use fiber_context::stack::{
    self, FixedSize, Preallocated, ProtectedFixedSize, Segmented, StackAllocator, StackError,
    StackErrorKind, StackMemory,
};
use fiber_context::{Builder, Fiber, Generator, fiber, resume};
use fiber_test_support::{Drops, expect_abort, isolated_then, panic_of};

use crate::holding;

/// What the frames between a stack's base and its closure may take.
const BASE_FRAMES: usize = match (cfg!(debug_assertions), cfg!(target_arch = "s390x")) {
    (false, _) => 2048,
    (true, false) => 3072,
    // Every frame there has 160 bytes for its callee.
    (true, true) => 6144,
};

fn room(builder: Builder) -> Result<usize, StackError> {
    Ok(builder.generator(|y| y.suspend(stack::remaining().unwrap()))?.sum())
}

fn builders() -> [Builder; 4] {
    // SAFETY: these tests use a few KiB.
    let unguarded = unsafe { FixedSize::new() };
    [
        Builder::new(),
        Builder::new().allocator(ProtectedFixedSize::new()),
        Builder::new().allocator(Segmented::new(0)),
        Builder::new().allocator(unguarded),
    ]
}

#[test]
fn a_stack_has_the_size_asked_for() {
    let around_pages =
        [4096, 16_384, 65_536, 1 << 20].into_iter().flat_map(|page| [page - 1, page, page + 1]);
    for size in around_pages.chain([0, 1, 100 << 20]) {
        for builder in builders() {
            assert!(
                room(builder.stack_size(size)).unwrap() + BASE_FRAMES >= size.max(16_384),
                "{size}"
            );
        }
    }
}

#[test]
fn every_default_stack_has_256_kib() {
    let mut probes: Vec<_> =
        (0..200).map(|_| Generator::new(|y| y.suspend(stack::remaining().unwrap()))).collect();
    for probe in &mut probes {
        assert!((256 * 1024 - BASE_FRAMES..=320 * 1024).contains(&probe.next().unwrap()));
    }
}

#[test]
fn an_impossible_size_is_an_error_and_drops_the_closure() {
    let drops = Drops::default();
    // Half of a 32-bit address space can be had.
    let large = if usize::BITS == 32 { usize::MAX - (1 << 20) } else { usize::MAX / 2 + 1 };
    for size in [usize::MAX, usize::MAX - 4096, large] {
        for builder in builders() {
            let captured = drops.value();
            let error =
                builder.stack_size(size).generator::<(), _>(|_| drop(captured)).unwrap_err();
            assert_eq!(error.kind(), StackErrorKind::AddressSpace);
        }
    }
    assert_eq!(drops.count(), 12);

    #[fiber(stack_size = usize::MAX)]
    fn greedy(caller: Fiber) -> Fiber {
        caller
    }
    assert!(panic_of(greedy).contains("out of address space"));
}

#[test]
fn a_closure_may_be_larger_than_the_stack() {
    for builder in builders() {
        let large = black_box([1_u8; 50_000]);
        let mut probe = builder
            .stack_size(32 * 1024)
            .generator(move |y| y.suspend((large.iter().len(), stack::remaining())));
        let (length, left) = probe.as_mut().unwrap().next().unwrap();
        assert!(length == 50_000 && left.unwrap() >= 32 * 1024);
    }
}

#[test]
fn a_stack_is_reused() {
    let address = || Generator::new(|y| y.suspend(black_box(&raw const y).addr())).sum::<usize>();
    assert_eq!(address(), address());
}

#[test]
fn caller_provided_memory_may_lie_anywhere() {
    fn run_in_local_array() {
        let mut memory = [MaybeUninit::uninit(); 96 * 1024];
        let (range, before) = (memory.as_ptr_range(), stack::remaining());
        // SAFETY: the fiber is dropped below, and needs far less.
        let builder = Builder::new()
            .allocator(unsafe { Preallocated::new(NonNull::from(&mut memory[3..96_001])) });
        let drops = Drops::default();
        let local = drops.value();
        let fiber = builder.fiber(|mut caller, ()| {
            let local = local;
            loop {
                resume!(
                    &mut caller,
                    (black_box(&raw const local).cast(), stack::remaining().unwrap())
                );
            }
        });
        let (fiber, (address, left)) = resume!(fiber.unwrap(), ());
        assert!(range.contains(&address) && left < 96_000);
        assert_eq!(stack::remaining(), before);
        drop(fiber);
        assert_eq!((drops.count(), stack::remaining()), (1, before));
    }
    run_in_local_array();
    assert_eq!(Generator::<()>::new(|_| run_in_local_array()).count(), 0);
}

#[test]
fn caller_provided_memory_that_is_too_small_is_an_error() {
    let mut memory = vec![MaybeUninit::uninit(); 64 * 1024];
    for (length, builder) in
        [(0, Builder::new()), (1000, Builder::new()), (65_536, Builder::new().stack_size(65_536))]
    {
        // SAFETY: no fiber is made.
        let allocator = unsafe { Preallocated::new(NonNull::from(&mut memory[..length])) };
        assert_eq!(
            room(builder.allocator(allocator)).unwrap_err().kind(),
            StackErrorKind::TooSmall
        );
    }
}

struct Reporting(Sender<&'static str>);

// SAFETY: the memory is that of `ProtectedFixedSize`.
unsafe impl StackAllocator for Reporting {
    fn allocate(&mut self, size: usize) -> Result<StackMemory, StackError> {
        self.0.send("allocate").map_err(|_| io::Error::other("nobody listens"))?;
        ProtectedFixedSize::new().allocate(size)
    }

    unsafe fn release(&mut self, memory: StackMemory) {
        self.0.send("release").unwrap();
        // SAFETY: it came from there.
        unsafe { ProtectedFixedSize::new().release(memory) }
    }
}

#[test]
fn the_release_hook_runs_once_however_the_fiber_ends() {
    let endings: [fn(Fiber<bool, ()>); 4] = [
        drop,
        |fiber| drop(resume!(fiber, false)),
        |fiber| assert_eq!(resume!(resume!(fiber, false).0.unwrap(), false).0, None),
        |fiber| assert_eq!(panic_of(|| resume!(fiber, true)), "failed"),
    ];
    for ending in endings {
        let (events, received) = mpsc::channel();
        let fiber = Builder::new().allocator(Reporting(events)).fiber(|caller, fail: bool| {
            assert!(!fail, "failed");
            (resume!(caller.unwrap(), ()).0.unwrap(), ())
        });
        assert_eq!(received.try_iter().collect::<Vec<_>>(), ["allocate"]);
        ending(fiber.unwrap());
        assert_eq!(received.iter().collect::<Vec<_>>(), ["release"]);
    }
}

#[test]
fn an_allocators_error_is_passed_on_and_its_panic_aborts() {
    let (unheard, _) = mpsc::channel();
    let error = room(Builder::new().allocator(Reporting(unheard))).unwrap_err();
    assert_eq!(std::error::Error::source(&error).unwrap().to_string(), "nobody listens");

    expect_abort("a stack allocator panicked", || {
        let (events, received) = mpsc::channel();
        let generator = Builder::new().allocator(Reporting(events)).generator::<(), _>(|_| {});
        drop((received, generator));
    });
}

#[inline(never)]
fn use_stack<const N: usize>() -> usize {
    black_box(&mut [0_u8; N]);
    stack::remaining().unwrap()
}

#[test]
fn the_room_left_shrinks_with_depth_on_fibers_and_threads() {
    let check = || assert!(use_stack::<1>() - use_stack::<30_000>() >= 29_000);
    check();
    assert_eq!(Generator::<()>::new(move |_| check()).count(), 0);
}

#[test]
fn the_high_water_mark_is_each_fibers_own() {
    for (first, second) in builders().into_iter().zip(builders()) {
        let marks = |builder: Builder, work: fn() -> usize| {
            let probe = builder.track_high_water().generator(move |y| {
                work();
                y.suspend(stack::high_water_mark().unwrap());
            });
            probe.unwrap().sum::<usize>()
        };
        assert!(marks(first, use_stack::<60_000>) >= 60_000);
        assert!((1000..20_000).contains(&marks(second, use_stack::<1000>)));
    }
    assert_eq!(stack::high_water_mark(), None);
    assert!(Generator::new(|y| y.suspend(stack::high_water_mark())).eq([None]));
}

#[test]
fn a_panic_with_a_full_backtrace_fits_a_default_stack() {
    let body = || {
        // SAFETY: no other thread of the child reads the environment.
        unsafe { env::set_var("RUST_BACKTRACE", "full") };
        let mut generator = Generator::<()>::new(|_| {
            let _other = holding(());
            panic!("traced")
        });
        assert_eq!(panic_of(|| generator.next()), "traced");
    };
    isolated_then(body, |child| {
        _ = child.assert_says("stack backtrace:").assert_says("fits_a_default_stack")
    });
}

#[test]
fn the_bounds_are_those_of_the_running_stack() {
    fn check() -> std::ops::Range<*const u8> {
        let (local, bounds) = (0_u8, stack::bounds().unwrap());
        assert!(bounds.contains(&black_box(&raw const local)));
        assert!((&raw const local).addr() - bounds.start.addr() >= stack::remaining().unwrap());
        bounds
    }
    assert_eq!(stack::locate(check().start), None);
    for builder in builders() {
        let mut probe =
            builder.generator(|y| y.suspend([check(), stack::with_room(1 << 20, check)]));
        let [own, segment] = probe.as_mut().unwrap().next().unwrap();
        assert!(own.end <= segment.start || segment.end <= own.start);
        for address in [own.start, own.end.wrapping_sub(1)] {
            assert_eq!(stack::locate(address).unwrap().stack(), own);
        }
        assert_eq!(stack::locate(own.end), None);
    }
}

#[test]
fn a_guard_is_as_long_as_c_compilers_assume() {
    let least = if cfg!(target_arch = "aarch64") { 64 * 1024 } else { 32 * 1024 };
    for builder in builders().into_iter().take(3) {
        let mut probe = builder.generator(|y| y.suspend(stack::bounds().unwrap().start)).unwrap();
        let limit = probe.next().unwrap();
        let found = stack::locate(limit.wrapping_sub(least)).unwrap();
        assert_eq!((found.guard().end, found.stack().start), (limit, limit));
    }
}

#[test]
fn a_stack_is_found_while_other_threads_map_and_unmap_theirs() {
    let churn = || {
        for builder in (0..40).flat_map(|_| builders()) {
            let probe = builder.track_high_water().stack_size(32 * 1024).generator(|y| {
                let bounds = stack::bounds().unwrap();
                let finds_it = |_| stack::locate(bounds.start).unwrap().stack() == bounds;
                y.suspend((0..200).all(finds_it));
            });
            assert!(probe.unwrap().eq([true]));
        }
    };
    std::thread::scope(|s| (0..3).for_each(|_| _ = s.spawn(churn)));
}

#[test]
fn shrinking_spares_the_frames_at_every_depth_and_leaves_the_stack_usable() {
    fn descend(depth: u8, caller: &mut Option<Fiber>) {
        let frame = black_box([depth; 200]);
        stack::shrink();
        resume!(&mut *caller);
        if depth > 0 {
            descend(depth - 1, caller);
        }
        use_stack::<20_000>();
        assert_eq!(black_box(&frame), &[depth; 200]);
    }
    stack::shrink();
    for builder in builders() {
        let fiber = builder.fiber(|mut caller, ()| {
            descend(100, &mut caller);
            (caller.unwrap(), ())
        });
        let (mut next, mut turns) = (fiber.ok(), 0);
        while let Some(fiber) = next {
            fiber.shrink_stack();
            (next, turns) = (resume!(fiber), turns + 1);
        }
        assert_eq!(turns, 102);
    }
    let tracked = Builder::new().track_high_water().generator(|y| {
        stack::shrink();
        y.suspend(stack::high_water_mark().unwrap());
    });
    assert!(tracked.unwrap().sum::<usize>() < 20_000);
}
