//! Who runs next when a dropped fiber ends, on bare metal: always its dropper.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use super::ending::end_with;
use super::forced::Payload;
use super::root::Root;
use super::transfer;
use crate::layout::{Continuation, Header};
use crate::machine::{Context, Outcome};
use crate::system::abort;

/// Tells the fiber that `context` is part of to end, and returns when it has. The stack that the
/// program started on just stays suspended.
///
/// # Safety
///
/// The caller owns `context`, which was a `Fiber`.
#[inline(never)]
pub(crate) unsafe fn cancel(context: Context) {
    let Some(fiber) = Root::of(context.address()).for_unwinding() else { return };
    let record = move |dropper| {
        // SAFETY: this runs on top of the fiber, so its header is live.
        let continuation = &unsafe { fiber.as_ref() }.continuation;
        if continuation.replace(Some(Continuation::Dropper(dropper))).is_some() {
            abort("a fiber was dropped twice. It must return when `Fiber::try_resume` fails.");
        }
        Outcome::Cancelled
    };
    // SAFETY: every handle type accepts `Cancelled`. Only `end` continues the dropper, with `()`.
    unsafe { transfer::wait_as_dropper(context, record) };
}

/// Whether the continuation of a fiber whose function has returned must run, as a dropper must.
pub(crate) fn must_run(_: &Header) -> bool {
    true
}

/// Ends a fiber that was dropped.
///
/// # Safety
///
/// As for [`end_with`].
pub(crate) unsafe fn end(header: NonNull<Header>, _: Option<Payload>) -> ! {
    // SAFETY: this stack is running, so its header is live. A dropper expects `()`.
    unsafe {
        let Some(Continuation::Dropper(dropper)) = header.as_ref().continuation.take() else {
            abort("a fiber ended with no continuation, which is a bug in fiber-context")
        };
        end_with(header, dropper, &mut MaybeUninit::new(()))
    }
}
