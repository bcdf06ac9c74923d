//! A stack's last switch.
//!
//! A stack cannot free itself while it runs. So it sends an [`ExitMessage`] and a hook, which releases
//! the stack on the target's side. If the cache's hot slot is empty, the stack goes there before the
//! switch instead, and no hook is needed.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use super::forced::{self, Payload};
use super::transfer::Destination;
use crate::allocation::{Stack, put_in_hot_slot, sanitizer};
use crate::layout::Header;
use crate::machine::{Departure, Hook, Outcome, Word, cold_path, pack, unpack};

/// Ends the running stack. The code at `to` receives `value` and no handle.
///
/// # Safety
///
/// `header` is the running stack's, and nothing that needs dropping is left on it. The caller owns
/// `to`, which expects a `T`. `value` is initialised.
#[inline(always)]
pub(crate) unsafe fn end_with<T>(
    header: NonNull<Header>,
    to: impl Destination,
    value: &mut MaybeUninit<T>,
) -> ! {
    /// # Safety
    ///
    /// `data` comes from [`exit`] with a `T`, and `place` has room for one.
    unsafe fn deliver<T>(data: Word, place: *mut u8) -> Outcome {
        // SAFETY: as the caller promises.
        unsafe { place.cast::<T>().write(take_exit_message(data)) };
        Outcome::Resumed(None)
    }

    // SAFETY: as the caller promises. With no hook to run, the target takes the value off this
    // stack before it can take the stack from the cache.
    unsafe {
        if put_in_hot_slot(header) {
            to.exit(Departure::new(to.context(), pack(value)))
        }
        cold_path();
        exit(header, to, pack(value), deliver::<T>)
    }
}

/// Ends the running stack. The code at `to` panics with `payload`.
///
/// # Safety
///
/// As for [`end_with`], but `to` may expect any type.
pub(crate) unsafe fn end_raising(
    header: NonNull<Header>,
    to: impl Destination,
    payload: Payload,
) -> ! {
    /// # Safety
    ///
    /// `data` comes from [`exit`] with a `Payload`.
    unsafe fn raise(data: Word, _: *mut u8) -> Outcome {
        // SAFETY: as the caller promises.
        forced::raise(unsafe { take_exit_message(data) })
    }

    // SAFETY: as the caller promises; the hook delivers no value.
    unsafe { exit(header, to, pack(&mut MaybeUninit::new(payload)), raise) }
}

/// Ends the running stack. The code at `to` gets [`Outcome::Cancelled`].
///
/// # Safety
///
/// As for [`end_raising`].
pub(crate) unsafe fn end_cancelled(header: NonNull<Header>, to: impl Destination) -> ! {
    /// # Safety
    ///
    /// `data` comes from [`exit`] with `()`.
    unsafe fn report(data: Word, _: *mut u8) -> Outcome {
        // SAFETY: as the caller promises.
        unsafe { take_exit_message::<()>(data) };
        Outcome::Cancelled
    }

    // SAFETY: as the caller promises; the hook delivers no value.
    unsafe { exit(header, to, Word::uninit(), report) }
}

/// What an ended stack leaves for the target, which releases it.
struct ExitMessage {
    value: Word,
    stack: Stack,
}

/// Leaves the running stack for good.
///
/// # Safety
///
/// As for [`end_with`], with a `hook` that suits `to` and calls [`take_exit_message`] for the packed
/// value.
#[inline(always)]
unsafe fn exit(header: NonNull<Header>, to: impl Destination, value: Word, hook: Hook) -> ! {
    // SAFETY: the running stack owns itself; the target releases it after the switch.
    let stack = unsafe { Stack::from_raw(header) };
    let mut message = ExitMessage { value, stack };
    let mut departure = Departure::new(to.context(), Word::uninit()).with_hook(hook);
    departure.data = Word::new((&raw mut message).cast());
    // SAFETY: as the caller promises.
    unsafe {
        sanitizer::announce_end(header, &departure);
        to.exit(departure)
    }
}

/// Moves the last value off an ended stack, and releases the stack.
///
/// # Safety
///
/// `data` comes from [`exit`] with a `T`, and is taken once.
#[inline(always)]
unsafe fn take_exit_message<T>(data: Word) -> T {
    // SAFETY: the ended stack never runs again, and stays mapped until `stack` is dropped.
    unsafe {
        let ExitMessage { value, stack } = data.assume_init().cast::<ExitMessage>().read();
        let value = unpack(value);
        drop(stack);
        value
    }
}
