//! Stackful fibers for stable Rust, on a context switch that is inlined at each call site.
//!
//! A fiber has a stack of its own, so it can suspend from any call depth, and the functions in
//! between need no `async`.
//!
//! ```
//! use fiber_context::{Fiber, fiber, resume};
//!
//! #[fiber]
//! fn countdown(mut caller: Fiber, from: u32) -> Fiber {
//!     for n in (1..=from).rev() {
//!         println!("{n}");
//!         caller = resume!(caller).unwrap();
//!     }
//!     caller
//! }
//!
//! let mut next = Some(countdown(3));
//! while let Some(fiber) = next {
//!     next = resume!(fiber);
//! }
//! ```
//!
//! | To | Use |
//! |---|---|
//! | produce values, as an iterator | [`Generator`] |
//! | consume values, as a loop | [`Sink`] |
//! | pass values both ways | [`Coroutine`] |
//! | yield references into the stack | [`LendingCoroutine`] |
//! | pass control among siblings | [`SymmetricCoroutine`] |
//! | await futures from blocking-style code | [`FiberFuture`] |
//! | await futures and yield items, as a `Stream` | `FiberStream` |
//! | build a scheduler or another control flow | [`Fiber`] |
//! | borrow from the caller | [`scope`] |
//! | choose a stack, or handle failure to get one | [`Builder`] |
//! | recurse without bound | [`macro@grow_stack`] |
//!
//! The [`manual`] has a [guide](manual::guide) to these, and a page for each further topic.
//!
//! # Limits
//!
//! Thread-locals belong to the thread, not to the fiber. So [`std::thread::panicking`] is true for
//! every fiber while one of them unwinds. Code that relies on a thread's scopes ending in reverse
//! order, as `scoped-tls` does, breaks if a fiber suspends inside such a scope, and a reference
//! from [`LocalKey::with`](std::thread::LocalKey::with) dangles if its fiber stays suspended until
//! the thread ends, or until that key's own initialiser returns. A drop unwinds, so it poisons the
//! locks of `std::sync` that the fiber holds.
//!
//! # Features
//!
//! None is on by default. An item that needs one is marked with its name.
//!
//! | Feature | Effect |
//! |---|---|
//! | `tokio` | adds `io::TokioIo`: a tokio stream as `std::io::Read` and `Write` |
//! | `futures-io` | adds `io::FuturesIo`: the same for a futures-io stream |
//! | `futures-core` | adds `FiberStream` |
//! | `tracing` | keeps the spans of `tracing` with the [`FiberFuture`] that has entered them |

// This crate is the safe layer over `fiber-rt`. That has `Fiber`, and `Callee`: the raw coroutine,
// which owns a stack and unwinds it when dropped. Every kind of coroutine here wraps a `Callee`.
//
// - `coroutine` is the plainest wrapper, so read it first. `generator`, `sink` and `future` wrap
//   that one, and `stream` wraps `future`. `lending` and `symmetric` use `Callee` directly.
// - `handle` writes the methods that all of them share, and `builder` chooses their stacks.
// - `scope` lets them borrow, and `extent` is the type parameter that says whether they do.
// - `attribute` and `macros` hold what `#[fiber]` and `resume!` expand to.
#![cfg_attr(target_os = "none", no_std)]

#[cfg(target_os = "none")]
extern crate core as std;

/// The badge of an item that needs a feature, in the style of `doc(cfg)`, which is unstable.
#[cfg(any(feature = "tokio", feature = "futures-io", feature = "futures-core"))]
macro_rules! needs_feature {
    ($first:literal $(or $other:literal)*) => {
        concat!(
            "<span class=\"stab portability\">feature <code>", $first, "</code>",
            $(" or <code>", $other, "</code>",)*
            "</span>"
        )
    };
}

mod attribute;
#[cfg(not(target_os = "none"))]
mod budget;
mod builder;
mod coroutine;
mod extent;
#[cfg(not(target_os = "none"))]
mod faults;
#[cfg(not(target_os = "none"))]
mod future;
mod generator;
mod handle;
#[cfg(any(feature = "tokio", feature = "futures-io"))]
pub mod io;
mod lending;
mod macros;
#[cfg(not(target_os = "none"))]
pub mod manual;
#[cfg(not(target_os = "none"))]
mod scope;
mod sink;
#[cfg(feature = "tracing")]
mod spans;
#[cfg(all(feature = "futures-core", not(target_os = "none")))]
mod stream;
#[cfg(not(target_os = "none"))]
mod symmetric;

#[cfg(not(target_os = "none"))]
pub use budget::without_tokio_budget;
pub use builder::Builder;
pub use coroutine::Coroutine;
pub use extent::{Extent, Unscoped, Within};
pub use fiber_macros::fiber;
#[doc(inline)]
pub use fiber_rt::{Cancelled, CoroutineState, Fiber, Movable, SendFiber, Yielder};
#[cfg(not(target_os = "none"))]
#[doc(inline)]
pub use fiber_rt::{
    FaultHandle, StackOverflow, is_forced_unwind, preserve_cxx_exceptions, preserve_float_control,
    unwind_fiber,
};
pub use generator::Generator;
pub use lending::{Lend, LendMut, LendRef, Lender, LendingCoroutine};
pub use sink::{Sink, SinkInput};
#[cfg(all(feature = "futures-core", not(target_os = "none")))]
pub use stream::{FiberStream, StreamYielder};
#[cfg(not(target_os = "none"))]
pub use {
    extent::Scoped,
    fiber_macros::grow_stack,
    future::{Awaiter, FiberFuture},
    scope::{Scope, scope},
    symmetric::{Sibling, SymmetricCoroutine, SymmetricYielder},
};

/// Allocators for [`Builder::allocator`], growth on demand, and queries about the running stack.
pub mod stack {
    #[cfg(not(target_os = "none"))]
    #[doc(inline)]
    pub use fiber_rt::stack::{
        FixedSize, Location, ProtectedFixedSize, Segmented, disable_overflow_handler, locate,
        shrink, trim, trim_stale, with_room,
    };
    #[doc(inline)]
    pub use fiber_rt::stack::{
        Preallocated, StackAllocator, StackError, StackErrorKind, StackMemory, bounds,
        high_water_mark, remaining,
    };
    #[cfg(target_os = "none")]
    #[doc(inline)]
    pub use fiber_rt::stack::{check_canaries, provide};
    // Made for `fiber-tasks`. They are released, so they stay.
    #[cfg(not(target_os = "none"))]
    #[doc(hidden)]
    pub use fiber_rt::stack::{UnwindPath, unwind_path_to};
}

/// What macro expansions and `fiber-tasks` call. Not part of the API.
#[doc(hidden)]
pub mod __private {
    pub use std::option::Option::{None, Some};
    pub use std::primitive::usize;

    pub use fiber_macros::{resume, resume_with};
    pub use fiber_rt::__private::*;
    #[cfg(not(target_os = "none"))]
    pub use fiber_rt::scheduling;

    pub use crate::attribute::*;
    #[cfg(feature = "tracing")]
    pub use crate::spans::Spans;
}
