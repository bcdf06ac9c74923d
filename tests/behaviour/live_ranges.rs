//! What a garbage collector scans.

use std::hint::black_box;
use std::ops::Range;

use fiber_context::stack::{ProtectedFixedSize, with_room};
use fiber_context::{Builder, Fiber, Generator, Yielder, resume, scope};
use fiber_test_support::panic_of;

use crate::overflow::recurse;
use crate::{fiber, started};

/// A word that no code has as a constant.
fn root(n: usize) -> usize {
    black_box(0x1357_0000) + n
}

/// Which of the first four roots are in `ranges`, and how many ranges there are.
fn scan(ranges: impl Iterator<Item = Range<*const u8>>) -> ([bool; 4], usize) {
    let (mut found, mut count) = ([false; 4], 0);
    for range in ranges {
        count += 1;
        for address in (range.start.addr()..range.end.addr()).step_by(size_of::<usize>()) {
            // SAFETY: the range is mapped and aligned, and its owner is suspended.
            let word = unsafe { range.start.with_addr(address).cast::<usize>().read_volatile() };
            if let Some(seen) = found.get_mut(word.wrapping_sub(root(0))) {
                *seen = true;
            }
        }
    }
    (found, count)
}

/// Keeps a root, in a register if the compiler likes, while `inside` runs.
#[inline(always)]
fn keeping<T>(n: usize, inside: impl FnOnce() -> T) -> T {
    let kept = black_box(root(n));
    let result = inside();
    black_box(kept);
    result
}

#[test]
fn a_coroutines_ranges_cover_its_closure_its_registers_and_its_segments() {
    let captured = root(0);
    let mut generator = Generator::new(move |y| {
        keeping(1, || with_room(1 << 20, || keeping(2, || y.suspend(()))));
        black_box(captured);
    });
    assert!(matches!(scan(generator.live_ranges()), ([true, ..], 1)));
    generator.next();
    assert!(matches!(scan(generator.live_ranges()), ([true, true, true, _], 2)));
    assert!(generator.live_ranges().all(|range| range.end.addr() - range.start.addr() < 8192));
    generator.next();
    assert_eq!(generator.live_ranges().count(), 0);
}

#[test]
fn a_fibers_ranges_reach_its_base_or_that_of_the_thread() {
    let suspended = started(|caller| {
        keeping(1, || with_room(1 << 20, || keeping(2, || resume!(caller).unwrap())))
    });
    assert!(matches!(scan(suspended.live_ranges()), ([_, true, true, _], 2)));

    let collector = fiber(|main| {
        assert!(matches!(scan(main.live_ranges()), ([.., true], 1)));
        main
    });
    assert_eq!(keeping(3, || resume!(collector)), None);
}

#[test]
fn a_coroutine_that_its_scoped_fiber_suspended_is_scanned_whole() {
    let mut generator = Generator::new(|y| {
        scope(|s| {
            let inner: Fiber =
                s.fiber(|caller, ()| (caller.unwrap(), keeping(2, || y.suspend(()))));
            keeping(1, || drop(resume!(inner)));
        });
    });
    generator.next();
    assert!(matches!(scan(generator.live_ranges()), ([_, true, true, _], 2)));
}

/// Keeps root 1 beside a guest, root 2 in the guest, and root 3 in its host call, which runs `inside`.
fn in_a_host_call(inside: impl FnOnce()) {
    scope(|s| {
        let guest = s.generator::<(), _>(|y| {
            // A call that has returned leaves no range behind.
            y.on_resumer_stack(|| ());
            keeping(2, || y.on_resumer_stack(|| keeping(3, inside)));
        });
        keeping(1, || guest.count());
    });
}

#[test]
fn ranges_lead_from_a_host_call_through_the_guest_to_its_resumer() {
    let suspended = started(|caller| {
        let mut caller = Some(caller);
        in_a_host_call(|| resume!(&mut caller));
        resume!(caller.unwrap()).unwrap()
    });
    assert!(matches!(scan(suspended.live_ranges()), ([_, true, true, true], 3)));
    assert_eq!(resume!(suspended).unwrap().live_ranges().count(), 1);

    let mut outer = Generator::new(|y| in_a_host_call(|| y.suspend(())));
    outer.next();
    assert!(matches!(scan(outer.live_ranges()), ([_, true, true, true], 3)));

    let collector = fiber(|main| {
        assert!(matches!(scan(main.live_ranges()), ([_, true, true, true], 3)));
        main
    });
    in_a_host_call(|| assert_eq!(resume!(collector), None));
}

#[test]
fn nested_host_calls_on_one_stack_have_ranges_that_do_not_overlap() {
    let mut outer = Generator::new(|y| in_a_host_call(|| in_a_host_call(|| y.suspend(()))));
    outer.next();
    let mut ranges = Vec::from_iter(outer.live_ranges());
    ranges.sort_by_key(|range| range.start);
    assert_eq!(ranges.len(), 5);
    assert!(ranges.windows(2).all(|pair| pair[0].end <= pair[1].start), "{ranges:?}");
}

#[test]
fn a_stack_that_was_abandoned_in_a_host_call_is_reused_without_it() {
    let mut abandoned = Generator::new(|outer| {
        let outer: *const Yielder<(), ()> = outer;
        // SAFETY: the guest runs only inside the body that `outer` belongs to.
        Generator::<()>::new(move |y| y.on_resumer_stack(|| unsafe { &*outer }.suspend(()))).next();
    });
    abandoned.next();
    // SAFETY: the guest is leaked, and never runs again.
    unsafe { abandoned.abandon() };
    let mut next = Generator::new(|y| y.suspend(black_box(&mut [0_u8; 8192]).len()));
    next.next();
    assert_eq!(next.live_ranges().count(), 1);
}

/// Each guest's stack is unmapped when it ends, so a walk would fault on one that stayed listed.
#[test]
fn a_guest_leaves_no_trace_on_its_host_however_it_ends() {
    let guest = |body: fn(&Yielder<(), ()>)| {
        let builder = Builder::new().allocator(ProtectedFixedSize::new()).stack_size(64 << 10);
        builder.coroutine(move |y, ()| (y.on_resumer_stack(|| ()), body(y))).unwrap()
    };
    let mut host = Generator::new(move |y| {
        guest(|_| ()).resume(());
        y.suspend(());
        guest(|y| y.suspend(())).resume(());
        y.suspend(());
        panic_of(|| guest(|_| panic!("in the guest")).resume(()));
        y.suspend(());
        // SAFETY: the frames that overflow hold only bytes.
        assert!(unsafe { guest(|_| recurse()).resume_catching_overflow(()) }.is_err());
        y.suspend(());
    });
    for _ in 0..4 {
        assert_eq!((host.next(), host.live_ranges().count()), (Some(()), 1));
    }
}
