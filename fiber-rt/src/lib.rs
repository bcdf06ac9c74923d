//! The runtime of `fiber-context`: handles, stacks, entry points
//! and unwinding.
//!
//! This crate has no stable interface of its own: use it through `fiber_context`.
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
//!    frame above has returned or unwound. So the memory of a context is always mapped.
//! 4. **Nothing unwinds through `asm!`.** Whatever may panic runs after the landing.
//! 5. **One thread.** A started context stays on its thread, unless `Fiber::into_send` moves it.
//!
//! Functions that move users' values are `inline(always)` only without debug assertions.
//! Unoptimised code copies a value at each move, and would keep room for every copy at every call
//! site.

mod abort;
mod arch;
mod coroutine;
mod entry;
mod expansion;
mod fiber;
mod float;
mod forced;
mod send;
pub mod stack;
mod succession;
mod switch;
mod sys;
mod tools;

pub use abort::abort;
pub use coroutine::{Callee, Cancelled, CoroutineState, Yielder};
pub use entry::new_fiber;
pub use fiber::{Fiber, resume_with_unchecked};
pub use float::preserve_float_control;
pub use forced::is_forced_unwind;
pub use send::{SendFiber, new_send_fiber};
pub use succession::{outwait_panicking_dropper, unwind_fiber};

/// Allows no lifetime in `T` to change, and owns no `T`.
type Invariant<T> = std::marker::PhantomData<fn(T) -> T>;

/// What macro expansions call.
#[doc(hidden)]
pub mod __private {
    pub use core::arch::asm;

    pub use crate::expansion::*;
    pub use crate::switch::{Departure, Landing};
}
