//! Runs a short loop at each place in a 64-byte line of code, which moves its time by up to a third.

use std::arch::asm;
use std::time::Duration;

use crate::timed;

/// The copies of a function whose const parameters are the places of the caller's and the callee's
/// loops. Any further ones follow.
macro_rules! placed {
    ($function:ident $(, $rest:expr)*) => {
        &[
            $function::<0, 0 $(, $rest)*>, $function::<0, 16 $(, $rest)*>,
            $function::<0, 32 $(, $rest)*>, $function::<0, 48 $(, $rest)*>,
            $function::<16, 0 $(, $rest)*>, $function::<16, 16 $(, $rest)*>,
            $function::<16, 32 $(, $rest)*>, $function::<16, 48 $(, $rest)*>,
            $function::<32, 0 $(, $rest)*>, $function::<32, 16 $(, $rest)*>,
            $function::<32, 32 $(, $rest)*>, $function::<32, 48 $(, $rest)*>,
            $function::<48, 0 $(, $rest)*>, $function::<48, 16 $(, $rest)*>,
            $function::<48, 32 $(, $rest)*>, $function::<48, 48 $(, $rest)*>,
        ]
    };
}
pub(crate) use placed;

/// The result of a peer's coroutine. It gives each copy a type, and so a `resume`, of its own:
/// corosensei's is inlined only if it has one caller.
pub(crate) struct Unique<const A: usize, const B: usize, const WORK: usize>;

/// Puts the code that follows `BYTES` into a line.
#[inline(always)]
pub(crate) fn place<const BYTES: usize>() {
    const NOP: usize = if cfg!(target_arch = "x86_64") { 1 } else { 4 };
    // SAFETY: these are instructions that do nothing.
    unsafe {
        asm!(".p2align 6", ".rept {}", "nop", ".endr", const BYTES / NOP, options(nostack, preserves_flags))
    };
}

/// Keeps the compiler from merging a function's copies, which then lie where the linker puts them.
/// Merged, its switch would have had a target in each caller's copy, which makes an indirect jump
/// slower on Zen 3. Padding at its entry would be run at each call.
#[inline(always)]
pub(crate) fn keep_apart<const A: usize, const B: usize>() {
    // SAFETY: this is a comment.
    unsafe { asm!("/* {} {} */", const A, const B, options(nomem, nostack, preserves_flags)) };
}

/// Passes a number through `step` once each round, and checks that each added one.
#[inline(always)]
pub(crate) fn count_at<const A: usize>(rounds: u64, mut step: impl FnMut(u64) -> u64) -> Duration {
    timed(|| {
        place::<A>();
        assert_eq!((0..rounds).fold(0, |n, _| step(n)), rounds);
    })
}
