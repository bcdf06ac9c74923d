//! Leaving a coroutine from a fault handler.
//!
//! The handler sends the interrupted code to a function on the coroutine's own stack. That gives up
//! the old frames, and ends the coroutine as its base would have.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::{error, fmt};

use crate::allocation::{self, OverflowAction, locate, sanitizer};
use crate::control::abandon::forget_frames;
use crate::control::ending::{end_cancelled, end_with};
use crate::control::transfer::{self, Resumer};
use crate::handles::Invariant;
use crate::handles::coroutine::{Callee, CoroutineState};
use crate::layout::{Bounds, Header, Overflow};
use crate::machine::{pack_wide, running_address};
use crate::system::{Redirect, abort};

/// The error of `Coroutine::resume_catching_overflow`.
///
/// ```
/// use fiber_context::{Coroutine, StackOverflow};
///
/// fn descend(depth: u64) -> u64 {
///     if depth == u64::MAX { 0 } else { std::hint::black_box(descend(depth + 1)) }
/// }
///
/// let mut endless = Coroutine::<(), (), u64>::new(|_, ()| descend(0));
/// // SAFETY: the frames hold only integers, so they may be abandoned anywhere.
/// let error: StackOverflow = unsafe { endless.resume_catching_overflow(()) }.unwrap_err();
/// assert_eq!(error.to_string(), "a coroutine overflowed its stack");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StackOverflow;

impl fmt::Display for StackOverflow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a coroutine overflowed its stack")
    }
}

impl error::Error for StackOverflow {}

impl<In, Yield, Return> Callee<In, Yield, Return> {
    /// As [`resume`](Self::resume), but an overflow abandons the coroutine and fails.
    ///
    /// # Safety
    ///
    /// The coroutine may be [abandoned](Self::abandon) wherever it overflows.
    #[track_caller]
    pub unsafe fn resume_catching_overflow(
        &self,
        input: In,
    ) -> Result<CoroutineState<Yield, Return>, StackOverflow> {
        let link = self.expect_suspended();
        let header = link.cast::<Header>();
        allocation::set_overflow_hook(catch);
        let mut input = MaybeUninit::new(input);
        // SAFETY: the coroutine is suspended, and expects an `In`. If it ends, its stack stays mapped
        // until the landing is dealt with. After an overflow, that comes from `end_cancelled`.
        unsafe {
            let otherwise = (*header).overflow.replace(Overflow::WillBeCaught);
            let landing = transfer::resume(link, pack_wide(&mut input));
            if (*header).overflow.replace(otherwise) != Overflow::WasCaught {
                return Ok(self.receive(link, landing));
            }
            self.header.set(None);
            landing.last_value::<()>();
        }
        Err(StackOverflow)
    }

    /// What a fault handler needs to know of this coroutine, which is suspended.
    #[track_caller]
    pub fn fault_handle(&self) -> FaultHandle<Return> {
        // SAFETY: a link begins its header, which is live.
        let header = unsafe { &*self.expect_suspended().cast::<Header>() };
        allocation::set_overflow_hook(catch);
        header.overflow.set(Overflow::PassedOn);
        FaultHandle { bounds: header.bounds, result: std::marker::PhantomData }
    }
}

/// The overflow hook. Finds the coroutine that `stack` is, or is a segment of, and does what that
/// asked for.
///
/// # Safety
///
/// The code on `stack` has overflowed it, and is interrupted in the fault handler.
unsafe fn catch(mut stack: Bounds) -> Option<OverflowAction> {
    /// # Safety
    ///
    /// The argument is the header of the running stack, whose frames may be given up.
    unsafe extern "C" fn fail(header: *mut ()) -> ! {
        // SAFETY: as the caller promises. The resumer looks at the header before the landing.
        unsafe {
            let header = NonNull::new_unchecked(header.cast::<Header>());
            sanitizer::confirm_fault(header);
            let resumer = leave(header);
            header.as_ref().overflow.set(Overflow::WasCaught);
            end_cancelled(header, resumer)
        }
    }

    loop {
        // SAFETY: the stack is running, or a segment of it is.
        let header = unsafe { stack.header.as_ref() };
        if !header.link.can_suspend() {
            return None;
        }
        match header.overflow.get() {
            Overflow::WillBeCaught => {
                let (stack_pointer, argument) =
                    (place_for_frames(stack), stack.header.as_ptr().cast());
                return Some(OverflowAction::Redirect(Redirect {
                    entry: fail,
                    stack_pointer,
                    argument,
                }));
            }
            Overflow::PassedOn => return Some(OverflowAction::PassOn),
            Overflow::Aborts | Overflow::WasCaught => {}
        }
        // SAFETY: it has a resumer, whose stack is therefore live.
        stack = unsafe {
            locate(header.link.resumer().address())
                .filter(|parent| parent.header.as_ref().segment.get() == Some(stack.header))?
        };
    }
}

/// Where new frames can begin without harm to the handler, which may be running on the same stack.
fn place_for_frames(stack: Bounds) -> NonNull<u8> {
    let quarter = stack.size() / 4;
    let upper_half = stack.limit.addr().get() + 2 * quarter..stack.header.addr().get();
    let quarters = if upper_half.contains(&running_address()) { 1 } else { 3 };
    // SAFETY: that is within the stack.
    unsafe { stack.limit.add(quarters * quarter) }
}

/// Gives up the frames of the running coroutine, and returns the resumer to end into.
///
/// # Safety
///
/// `header` is the running stack's, whose frames may be given up.
unsafe fn leave<'a>(header: NonNull<Header>) -> Resumer<'a> {
    // SAFETY: as the caller promises.
    let link = unsafe {
        forget_frames(header);
        &header.as_ref().link
    };
    Resumer::of(link).unwrap_or_else(|| {
        abort("a fault handler ended a coroutine that is suspended or inside `on_resumer_stack`")
    })
}

/// Stands for a coroutine in a fault handler of your own. `Coroutine::fault_handle` makes it, and
/// shows its use. Both methods are async-signal-safe.
///
/// ```
/// use fiber_context::Coroutine;
///
/// let guest = Coroutine::<(), (), ()>::new(|_, ()| {});
/// let handle = guest.fault_handle();
/// assert!(handle.contains(guest.stack_location().unwrap().guard().start));
/// assert!(!handle.contains(&0));
/// ```
#[doc(alias = "CoroutineTrapHandler")]
pub struct FaultHandle<Return> {
    bounds: Bounds,
    result: Invariant<Return>,
}

// SAFETY: the safe method only compares addresses.
unsafe impl<Return> Send for FaultHandle<Return> {}
// SAFETY: as above.
unsafe impl<Return> Sync for FaultHandle<Return> {}

impl<Return> FaultHandle<Return> {
    /// Whether `address` is in the coroutine's stack or its guard. Once the coroutine has finished,
    /// that may be another's stack.
    #[doc(alias = "stack_ptr_in_bounds")]
    pub fn contains(&self, address: *const u8) -> bool {
        (self.bounds.guard.addr().get()..=self.bounds.header.addr().get()).contains(&address.addr())
    }

    /// Changes `context` so that, when the handler returns, the coroutine is abandoned and its
    /// resumer gets `CoroutineState::Complete(result)`.
    ///
    /// # Errors
    ///
    /// Gives `result` back on a system whose registers this library cannot change.
    ///
    /// # Safety
    ///
    /// - `context` is the `ucontext_t`, or on Windows the `CONTEXT`, of a handler that is running
    ///   on this thread. That then lets execution continue.
    /// - It interrupted this coroutine, on its stack or one of its segments, and not inside
    ///   `on_resumer_stack`.
    /// - The coroutine may be abandoned there, as `Coroutine::resume_catching_overflow` spells out.
    #[doc(alias = "setup_trap_handler")]
    pub unsafe fn return_to_resumer(
        &self,
        context: *mut c_void,
        result: Return,
    ) -> Result<(), Return> {
        type Message<Return> = (NonNull<Header>, MaybeUninit<Return>);

        /// # Safety
        ///
        /// The argument is a full message for the running stack, whose frames may be given up.
        unsafe extern "C" fn deliver<Return>(message: *mut ()) -> ! {
            // SAFETY: as the caller promises. The resumer expects a `Return`.
            unsafe {
                let (header, result) = &mut *message.cast::<Message<Return>>();
                sanitizer::confirm_fault(*header);
                end_with(*header, leave(*header), result)
            }
        }

        let top = place_for_frames(self.bounds).as_ptr().cast::<Message<Return>>();
        let message =
            top.wrapping_sub(1).map_addr(|address| address & !(align_of::<Message<Return>>() - 1));
        // SAFETY: a stack has room for many results, and its frames are given up.
        unsafe {
            let stack_pointer = NonNull::new_unchecked(message.cast());
            let to = Redirect { entry: deliver::<Return>, stack_pointer, argument: message.cast() };
            if !allocation::redirect(context, to) {
                return Err(result);
            }
            crate::system::asan::unpoison(stack_pointer, size_of::<Message<Return>>());
            message.write((self.bounds.header, MaybeUninit::new(result)));
        }
        Ok(())
    }
}

impl<Return> Clone for FaultHandle<Return> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<Return> Copy for FaultHandle<Return> {}

impl<Return> fmt::Debug for FaultHandle<Return> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FaultHandle").field("limit", &self.bounds.limit).finish_non_exhaustive()
    }
}
