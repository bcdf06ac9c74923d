//! The runtime of `fiber-context`: handles, stacks, entry points and unwinding.
//!
//! This crate has no stable interface of its own: use it through `fiber_context`.
//!
//! # Layers
//!
//! Each uses only those below it, and begins with a guide to its files.
//!
//! | Layer | Holds |
//! |---|---|
//! | `extensions` | optional features: growth, host calls, leaving a coroutine from a fault handler |
//! | `handles` | [`Fiber`], [`Callee`] and [`Yielder`] |
//! | `control` | how a stack starts, switches, ends and is unwound |
//! | `allocation` | where stacks come from, and which one holds an address |
//! | `layout` | the header at the top of each stack |
//! | `system` | the operating system |
//! | `machine` | the switch |
//!
//! The core is `machine`, `layout`, `control` and `handles`, best read in that order. It needs little
//! else: a stack from `StackOptions::allocate`, and `locate` to find the stack of an address. Files
//! named `faults` or `sanitizer` are additions, and so is `bare_metal`, whose files replace those of
//! the same name where there is no operating system.
//!
//! # Invariants
//!
//! Every safety argument in this crate rests on these.
//!
//! 1. **One context.** A stack that is not running has one saved context, with one owner: a
//!    [`Fiber`], a `Callee`, a coroutine's link, or the thread's parking place. Continuing a
//!    context consumes it.
//! 2. **Mirrored types.** The owner's type says what the code at the context expects to receive.
//! 3. **Stacks end themselves.** Only the code at the base of a stack gives it up, after every
//!    frame above has returned or unwound, unless `unsafe` code abandons it. So the memory of a
//!    context is always mapped.
//! 4. **Nothing unwinds through `asm!`.** Whatever may panic runs after the switch has landed.
//! 5. **One thread.** A started context stays on its thread, unless an `into_send` moves it.
//!
//! Functions that move users' values are `inline(always)` only without debug assertions.
//! Unoptimised code copies a value at each move, and would keep room for every copy at every call
//! site.
// Bare metal uses only a part of the code that it shares.
#![cfg_attr(target_os = "none", no_std, allow(dead_code, unreachable_code))]
#![cfg_attr(target_os = "none", allow(clippy::drop_non_drop, clippy::forget_non_drop))]

#[cfg(target_os = "none")]
extern crate core as std;

#[cfg_attr(target_os = "none", path = "bare_metal/allocation.rs")]
mod allocation;
mod control;
mod extensions;
mod handles;
mod layout;
mod machine;
#[cfg_attr(target_os = "none", path = "bare_metal/system.rs")]
mod system;

pub use handles::cancelled::{Cancelled, unwind_or_unit};
pub use handles::coroutine::{Callee, CoroutineState};
pub use handles::fiber::{Fiber, resume_with_unchecked};
pub use handles::fiber_body::new_fiber;
pub use handles::movable::{Movable, movable};
pub use handles::send::{SendFiber, new_send_fiber};
pub use handles::yielder::Yielder;
pub use system::abort;
#[cfg(not(target_os = "none"))]
pub use {
    control::continuation::outwait_panicking_dropper,
    control::forced::{is_forced_unwind, raise},
    extensions::cxx::preserve_cxx_exceptions,
    extensions::faults::{FaultHandle, StackOverflow},
    extensions::float::preserve_float_control,
    handles::unwind_fiber::unwind_fiber,
};

/// Allocators, growth, and queries about stacks.
pub mod stack {
    #[cfg(not(target_os = "none"))]
    pub use crate::allocation::{
        FixedSize, Location, ProtectedFixedSize, Segmented, disable_overflow_handler,
        location_of as locate, shrink, trim, trim_stale,
    };
    pub use crate::allocation::{
        Preallocated, StackAllocator, StackMemory, StackOptions, bounds, high_water_mark, remaining,
    };
    #[cfg(target_os = "none")]
    pub use crate::allocation::{check_canaries, provide};
    #[cfg(not(target_os = "none"))]
    pub use crate::control::unwind_path::{UnwindPath, unwind_path_to};
    #[cfg(not(target_os = "none"))]
    pub use crate::extensions::growth::with_room;
    pub use crate::system::{StackError, StackErrorKind, expect_stack};
}

/// What `fiber-tasks` asks about the code of its tasks.
#[cfg(not(target_os = "none"))]
#[doc(hidden)]
pub mod scheduling {
    pub use crate::allocation::set_overflow_context;
    pub use crate::control::forced::raise;
    pub use crate::control::unwind_path::{Path, path_to};
    pub use crate::extensions::scheduling::*;
    pub use crate::handles::coroutine::MAX_UNWINDS;
}

/// What macro expansions call.
#[doc(hidden)]
pub mod __private {
    pub use core::arch::asm;

    pub use crate::allocation::{announce, confirm};
    pub use crate::handles::expansion::*;
    pub use crate::machine::{Departure, Landing, store_here, swap_here};
}
