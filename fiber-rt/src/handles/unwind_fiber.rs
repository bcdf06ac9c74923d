//! Ending a fiber from any depth.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use super::fiber::Fiber;
use crate::control::ending::end_with;
use crate::control::forced;
use crate::control::root::Root;
use crate::layout::{Continuation, ExitTarget, Header};

/// Ends the running fiber from any depth, and continues in `next`, whose pending resume returns
/// `(None, value)`.
///
/// The fiber is unwound as by a drop, through any coroutines that it is running.
///
/// ```
/// use fiber_context::{Fiber, unwind_fiber};
///
/// fn search(caller: Fiber<u32, ()>, n: u32) -> ! {
///     if n * n > 50 { unwind_fiber(caller, n) } else { search(caller, n + 1) }
/// }
///
/// let fiber = Fiber::<(), u32>::new(|caller, ()| search(caller.unwrap(), 0));
/// assert_eq!(fiber.resume(()), (None, 8));
/// ```
///
/// # Panics
///
/// On a thread's own stack, which cannot end. With `panic = "abort"` it always aborts.
#[track_caller]
pub fn unwind_fiber<In: 'static, Out: 'static>(next: Fiber<In, Out>, value: In) -> ! {
    let fiber = Root::running()
        .for_unwinding()
        .expect("`unwind_fiber` was called on a thread's own stack: only a fiber can end this way");
    // SAFETY: this code is part of that fiber, so its header is live.
    Continuation::ExitTarget(Box::new((next, value))).record_in(unsafe { fiber.as_ref() });
    forced::unwind_this_fiber()
}

impl<In, Out> ExitTarget for (Fiber<In, Out>, In) {
    unsafe fn exit_into(self: Box<Self>, header: NonNull<Header>) -> ! {
        // The inner block frees the box; the end of this function never comes.
        let (next, value) = {
            let boxed = self;
            *boxed
        };
        // SAFETY: as the caller promises.
        unsafe { end_with(header, next.into_context(), &mut MaybeUninit::new(value)) }
    }
}
