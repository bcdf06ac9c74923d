//! The processor: saving a context, and switching to another.
//!
//! A [`Context`] is the stack pointer of suspended code. A switch takes its operands from a
//! [`Departure`], and the code that it continues finds them in a [`Landing`].
//!
//! | File | Holds |
//! |---|---|
//! | [`switch`] | those types, and how a value travels in a register |
//! | [`link`] | where a coroutine and its resumer save their registers |
//! | [`arch`] | the instructions, generated from `fiber-asm-templates` |
//! | [`mod@stack_call`] | a plain call on another stack, for host calls |

mod arch;
mod link;
mod stack_call;
mod switch;
#[cfg(windows)]
mod unhandled;

pub(crate) use arch::*;
pub use arch::{store_here, swap_here};
pub(crate) use link::{Guests, HostCall, Link};
pub(crate) use stack_call::{CallOnStack, CallResult, StackCall, stack_call_abi};
pub(crate) use switch::{
    Context, Hook, Outcome, Word, fits_a_word, pack, pack_wide, unpack, unpack_wide,
};
pub use switch::{Departure, Landing};

/// Marks the calling branch as rarely taken. Before Rust 1.95, a cold function stands in for the hint.
#[cfg_attr(has_cold_path, inline(always), clippy::msrv = "1.95")]
#[cfg_attr(not(has_cold_path), inline, cold)]
pub(crate) fn cold_path() {
    #[cfg(has_cold_path)]
    std::hint::cold_path();
}

/// An address on the running stack. That of a local would not do, as AddressSanitizer moves locals
/// to the heap.
#[inline(always)]
pub(crate) fn running_address() -> usize {
    stack_pointer().addr() - 1
}

/// Starts to load the cache line of `address`, and its page's translation. Any address will do.
#[inline(always)]
#[allow(unused_variables, dead_code)]
pub(crate) fn prefetch(address: *const u8) {
    // SAFETY: a prefetch neither faults nor changes memory, and every x86_64 has SSE.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    // SAFETY: a prefetch neither faults nor changes memory.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        core::arch::asm!("prfm pstl1keep, [{}]", in(reg) address, options(nostack, preserves_flags));
    }
}
