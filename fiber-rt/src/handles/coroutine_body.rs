//! How the function of a coroutine begins and ends.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use super::yielder::Yielder;
use crate::control::ending::{end_cancelled, end_raising, end_with};
use crate::control::entry::{first_landing, run_finalizer, start_of};
use crate::control::forced;
use crate::control::transfer::Resumer;
use crate::layout::Header;
use crate::machine::Word;
use crate::system::abort;
use crate::system::panic::{self, AssertUnwindSafe};

/// Runs the body, catches whatever unwinds out of it, and ends into the resumer.
///
/// # Safety
///
/// An `Entry` for a stack launched with an `(F, G)`, whose handle is a `Callee<In, Yield, Return>`.
pub(super) unsafe extern "C-unwind" fn run_coroutine<In, Yield, Return, F, G>(
    from: *mut u8,
    data: Word,
    hook: Word,
    header: NonNull<Header>,
) -> !
where
    F: FnOnce(&Yielder<In, Yield>, In) -> Return,
{
    // SAFETY: the trampoline passes on the registers of the first switch.
    let landing = unsafe { first_landing(from, data, hook, header) };
    // SAFETY: a yielder is a transparent `Link`, and the header outlives the body.
    let yielder = unsafe { &*(&raw const (*header.as_ptr()).link).cast::<Yielder<In, Yield>>() };
    let start = start_of::<(F, G)>(header);
    let mut result = MaybeUninit::uninit();
    let ending = panic::catch_unwind(AssertUnwindSafe(|| {
        // SAFETY: `launch` wrote the body, and this is its one use. The landing is a callee's.
        let (body, input) = unsafe { ((&raw const (*start).0).read(), yielder.accept(landing)) };
        let Ok(input) = input else { return false };
        result.write(body(yielder, input));
        true
    }));
    let Some(resumer) = Resumer::of(&yielder.link) else {
        abort("a coroutine ended while a fiber that borrows its yielder was suspended in it")
    };
    // SAFETY: `launch` wrote the finalizer. No frame is left above this one, and the resumer expects
    // a `Return`.
    unsafe {
        run_finalizer::<F, G>(header);
        match ending {
            Ok(true) => end_with(header, resumer, &mut result),
            Err(payload) if !forced::ends(&payload, yielder.id()) => {
                end_raising(header, resumer, payload)
            }
            unstarted_or_unwound => {
                drop(unstarted_or_unwound);
                end_cancelled(header, resumer)
            }
        }
    }
}
