//! How the function of a [`Fiber`] begins and ends.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use super::fiber::Fiber;
use crate::allocation::StackOptions;
use crate::control::continuation;
use crate::control::ending::end_with;
use crate::control::entry::{first_landing, launch, run_finalizer, start_of};
use crate::layout::{Header, Role};
use crate::machine::{Word, unpack};
use crate::system::StackError;
use crate::system::panic::{self, AssertUnwindSafe};

/// Makes a fiber. `finalizer` is dropped once nothing of `F`, `In` or `Out` is left on its stack.
///
/// # Safety
///
/// The lifetimes in `F`, `In` and `Out` last until `finalizer` is dropped, and its destructor neither
/// panics nor switches.
#[cfg_attr(not(debug_assertions), inline(always))]
pub unsafe fn new_fiber<In, Out, F, G>(
    options: StackOptions,
    finalizer: G,
    entry: F,
) -> Result<Fiber<In, Out>, StackError>
where
    F: FnOnce(Option<Fiber<Out, In>>, In) -> (Fiber<Out, In>, Out),
{
    let (_, context) = launch::<_, _, (In, Out)>(
        options,
        Role::Fiber,
        run_fiber::<In, Out, F, G>,
        (entry, finalizer),
    )?;
    // SAFETY: the context is new, and `run_fiber` expects these types.
    Ok(unsafe { Fiber::from_context(context) })
}

/// Runs the closure, catches whatever unwinds out of it, and ends into the next fiber.
///
/// # Safety
///
/// An `Entry` for a stack launched with an `(F, G)`, whose handle is a `Fiber<In, Out>`.
unsafe extern "C-unwind" fn run_fiber<In, Out, F, G>(
    from: *mut u8,
    data: Word,
    hook: Word,
    header: NonNull<Header>,
) -> !
where
    F: FnOnce(Option<Fiber<Out, In>>, In) -> (Fiber<Out, In>, Out),
{
    // SAFETY: the trampoline passes on the registers of the first switch.
    let mut landing = unsafe { first_landing(from, data, hook, header) };
    let start = start_of::<(F, G)>(header);
    let mut last = MaybeUninit::uninit();
    let ending = panic::catch_unwind(AssertUnwindSafe(|| {
        // SAFETY: `launch` wrote it, and this is its one use.
        let entry = unsafe { (&raw const (*start).0).read() };
        let mut place = MaybeUninit::<In>::uninit();
        // SAFETY: the holder of a `Fiber<In, Out>` sends an `In`, and then expects an `Out`.
        let (resumer, value) = unsafe {
            if !landing.run_hook(&mut place) {
                return None;
            }
            (Fiber::from_optional(landing.from), unpack(landing.data))
        };
        let (next, value) = entry(resumer, value);
        // If the fiber caught its forced unwind and returned, its dropper must still run next.
        // SAFETY: this stack is running, so its header is live.
        if unsafe { header.as_ref().has_continuation() && continuation::must_run(header.as_ref()) }
        {
            return None;
        }
        last.write(value);
        Some(next)
    }));
    // SAFETY: `launch` wrote the finalizer. No frame is left above this one, so the stack may end.
    unsafe {
        run_finalizer::<F, G>(header);
        match ending {
            Ok(Some(next)) => end_with(header, next.into_context(), &mut last),
            Ok(None) => continuation::end(header, None),
            Err(payload) => continuation::end(header, Some(payload)),
        }
    }
}
