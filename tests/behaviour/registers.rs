//! What a switch must preserve.

use std::hint::black_box;

use fiber_context::{Fiber, Generator, preserve_float_control, resume, resume_with};
use fiber_test_support::{c, panic_of};

/// Keeps more integers, floats and vectors live across `$switch` than any target has registers
/// for. The result depends on all of them.
macro_rules! juggle {
    ($seed:expr, $switch:expr) => {
        juggle!(@ $seed, $switch; a b c d e f g h i j k l m n o p q r s t u v w x)
    };
    (@ $seed:expr, $switch:expr; $($name:ident)*) => {{
        let mut next: u64 = $seed;
        $(
            next = next.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let mut $name = (next, (next >> 40) as f64, [(next >> 50) as f32, 1.0, 2.0, (next >> 55) as f32]);
        )*
        for round in 0..black_box(3) {
            $switch;
            $($name = ($name.0.rotate_left(7) ^ round, $name.1 * 1.5, $name.2.map(|lane| lane * 0.5 + 1.0));)*
        }
        let mut sum = 0_u64;
        $(sum = sum.rotate_left(1) ^ $name.0 ^ $name.1.to_bits() ^ u64::from(($name.2[0] + $name.2[1] * $name.2[2] - $name.2[3]).to_bits());)*
        sum
    }};
}

#[inline(never)]
fn without_switching(seed: u64) -> u64 {
    juggle!(seed, black_box(()))
}

/// Calls nothing on its hot path, so it may keep values in the red zone.
#[inline(never)]
fn switching(seed: u64, other: &mut Option<Fiber>) -> u64 {
    juggle!(seed, resume!(&mut *other))
}

#[test]
fn live_values_survive_on_both_sides() {
    let mut other = Some(Fiber::new(|mut caller, ()| {
        assert_eq!(switching(2, &mut caller), without_switching(2));
        (caller.unwrap(), ())
    }));
    assert_eq!(switching(1, &mut other), without_switching(1));
    assert_eq!(resume!(other.unwrap()), None);
}

#[test]
fn live_values_survive_a_yield_an_injection_and_an_ending() {
    let mut generator = Generator::new(|y| y.suspend(juggle!(2, y.suspend(0))));
    assert_eq!(juggle!(1, generator.next()), without_switching(1));
    assert_eq!(generator.next(), Some(without_switching(2)));

    let inject = |caller| (Some(caller), black_box(without_switching(3)));
    let echo = || Fiber::<u64>::new(|caller, n| (caller.unwrap(), n));
    assert_eq!(juggle!(4, drop(resume_with!(echo(), inject))), without_switching(4));
}

#[test]
fn callee_saved_registers_filled_by_c_survive() {
    let mut other = Some(Fiber::<(), i32>::new(|mut caller, ()| {
        let clobbered = c::count_clobbered(2000, || resume!(&mut caller, 0));
        (caller.unwrap(), clobbered)
    }));
    assert_eq!(c::count_clobbered(1000, || assert_eq!(resume!(&mut other), 0)), 0);
    assert_eq!(c::count_clobbered(3000, || assert_eq!(resume!(&mut other), 0)), 0);
    assert_eq!(other, None);
    assert_eq!(c::count_clobbered(4000, || drop(crate::holding(()))), 0);
}

#[test]
fn a_fresh_stack_is_aligned_whatever_its_closure() {
    fn check<const N: usize>() {
        let captured = black_box([1_u8; N]);
        let mut probe = Generator::new(move |y| {
            let local = black_box(0_u128);
            y.suspend((
                c::format_doubles(1.5, captured.len() as f64),
                black_box(&raw const local).addr() % align_of::<u128>(),
            ));
        });
        assert_eq!(probe.next(), Some((format!("1.50 {N}.00"), 0)));

        let fiber = Fiber::new(move |caller, ()| {
            (caller.unwrap(), c::format_doubles(captured.len() as f64, 0.25))
        });
        assert_eq!(resume!(fiber, ()).1, format!("{N}.00 0.25"));
    }
    check::<0>();
    check::<1>();
    check::<8>();
    check::<24>();
}

#[test]
fn the_float_control_state_is_preserved_on_request() {
    let mut generator = Generator::new(|y| {
        // SAFETY: only the switch runs under the changed mode.
        let kept =
            unsafe { c::keeps_rounding_upward(|| preserve_float_control(|| y.suspend(false))) };
        y.suspend(kept);
    });
    generator.next();
    assert!(!c::rounds_upward());
    assert_eq!(generator.next(), Some(true));

    // SAFETY: as above.
    assert!(unsafe {
        c::keeps_rounding_upward(|| drop(panic_of(|| preserve_float_control(|| panic!()))))
    });
}

#[test]
fn a_plain_switch_leaves_the_float_control_state_to_the_thread() {
    let mut generator = Generator::new(|y| {
        // SAFETY: the test computes with no float meanwhile.
        unsafe { c::keeps_rounding_upward(|| y.suspend(())) };
    });
    generator.next();
    let leaked = c::rounds_upward();
    generator.next();
    assert!(leaked && !c::rounds_upward());
}

/// `.ci/cross` builds this target with landing pads and signed return addresses. The C runtime has
/// no pads, so the loader does not enforce them: this test does.
#[test]
#[cfg(all(target_arch = "aarch64", target_os = "linux", behaviour_only))]
fn switches_work_with_branch_targets_enforced() {
    use std::os::unix::process::ExitStatusExt;

    use fiber_test_support::{END_OF_CHILD, expect_death, isolated};

    fn enforce() {
        const PROT_BTI: libc::c_int = 0x10;
        unsafe extern "C" {
            static __executable_start: u8;
            static etext: u8;
        }
        let (start, end) = (&raw const __executable_start, &raw const etext);
        let protection = libc::PROT_READ | libc::PROT_EXEC | PROT_BTI;
        let length = end.addr() - start.addr();
        // SAFETY: the program's code stays readable and executable.
        assert_eq!(unsafe { libc::mprotect(start.cast_mut().cast(), length, protection) }, 0);
    }

    isolated(|| {
        enforce();
        live_values_survive_on_both_sides();
        live_values_survive_a_yield_an_injection_and_an_ending();
        println!("{END_OF_CHILD}");
        // SAFETY: `_exit` has no preconditions. `exit` would run code that has no pads.
        unsafe { libc::_exit(0) }
    });
    let jump_to_no_pad = || {
        enforce();
        // SAFETY: the jump goes to the next instruction.
        unsafe { std::arch::asm!("adr x9, 2f", "br x9", "2: nop", out("x9") _) };
        // SAFETY: as above.
        unsafe { libc::_exit(0) }
    };
    expect_death(jump_to_no_pad, |child| assert_eq!(child.status.signal(), Some(libc::SIGILL)));
}
