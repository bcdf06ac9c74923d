//! The steps of `resume!` and `resume_with!` on either side of the `asm!` block.
//!
//! The safe functions check the types of the user's arguments, so that a mistake is reported
//! there and only there.

use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop, MaybeUninit};

use super::Invariant;
use super::fiber::Fiber;
use crate::control::forced;
use crate::machine::{Context, Departure, Landing, Outcome, Word, pack, unpack};

/// Carries a handle's types past the point where the handle is consumed.
///
/// Hygiene does not cover items, so a user's constant or unit struct can take the place of a local
/// in an expansion. The private field keeps users from making one of this type.
#[derive(Debug)]
pub struct Types<In, Out>(Invariant<(In, Out)>);

impl<In, Out> Types<In, Out> {
    pub(crate) const NEW: Self = Self(PhantomData);
}

impl<In, Out> Clone for Types<In, Out> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<In, Out> Copy for Types<In, Out> {}

/// Checks the first argument of `resume!(fiber, value)`.
#[inline(always)]
pub fn handle<In, Out>(fiber: Fiber<In, Out>) -> (Fiber<In, Out>, Types<In, Out>) {
    (fiber, Types::NEW)
}

/// Checks the argument of `resume!(fiber)`.
#[inline(always)]
pub fn unit_handle(fiber: Fiber) -> (Fiber, Types<(), ()>) {
    handle(fiber)
}

/// Checks the first argument of `resume!(&mut slot, ..)`.
#[inline(always)]
pub fn slot<In, Out>(
    slot: &mut Option<Fiber<In, Out>>,
) -> (&mut Option<Fiber<In, Out>>, Types<In, Out>) {
    (slot, Types::NEW)
}

/// Checks the value, and passes the duty to drop it on to the receiver.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn outgoing<In, Out>(_: Types<In, Out>, value: In) -> MaybeUninit<In> {
    MaybeUninit::new(value)
}

/// As [`outgoing`], after taking the handle out of its slot. Panics at the caller's line.
#[cfg_attr(not(debug_assertions), inline(always))]
#[track_caller]
pub fn empty_slot<In, Out>(
    slot: &mut Option<Fiber<In, Out>>,
    value: In,
) -> (Fiber<In, Out>, MaybeUninit<In>) {
    (
        slot.take().expect("resumed an empty slot: its fiber has ended, or is running"),
        MaybeUninit::new(value),
    )
}

/// Puts the handle that came back into the emptied slot.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn refill_slot<In, Out>(
    slot: &mut Option<Fiber<In, Out>>,
    arrival: (Option<Fiber<In, Out>>, Out),
) -> Out {
    // The slot was borrowed all along, so it is still empty.
    mem::forget(mem::replace(slot, arrival.0));
    arrival.1
}

/// The result of `resume!(fiber)`.
#[inline(always)]
#[must_use = "dropping the handle that came back ends its fiber"]
pub fn keep_handle(arrival: (Option<Fiber>, ())) -> Option<Fiber> {
    arrival.0
}

/// The operands that send `value` to `fiber`.
#[inline(always)]
pub fn depart<In, Out>(fiber: Fiber<In, Out>, value: &mut MaybeUninit<In>) -> Departure {
    Departure::new(fiber.into_context(), pack(value))
}

/// A function on its way to another stack, and the context of its sender.
#[derive(Debug)]
pub struct Injection<F> {
    sender: Option<Context>,
    function: ManuallyDrop<F>,
}

/// Checks the function of `resume_with!`.
#[inline(always)]
pub fn injection<In, Out, F>(_: Types<In, Out>, function: F) -> Injection<F>
where
    F: FnOnce(Fiber<Out, In>) -> (Option<Fiber<Out, In>>, In) + 'static,
{
    Injection::new(function)
}

impl<F> Injection<F> {
    #[inline(always)]
    pub(crate) fn new(function: F) -> Self {
        Self { sender: None, function: ManuallyDrop::new(function) }
    }
}

/// The operands that run `injection` on top of `fiber`.
#[inline(always)]
pub fn depart_with<In, Out, F>(fiber: Fiber<In, Out>, injection: &mut Injection<F>) -> Departure
where
    F: FnOnce(Fiber<Out, In>) -> (Option<Fiber<Out, In>>, In),
{
    let injection = &raw mut *injection;
    Departure::new(fiber.into_context(), Word::new(injection.cast()))
        .with_hook(run_injection::<In, Out, F>)
        // SAFETY: the pointer comes from a reference.
        .with_slot(unsafe { &raw mut (*injection).sender })
}

/// # Safety
///
/// `data` and this hook come from [`depart_with`], and `place` has room for an `In`.
unsafe fn run_injection<In, Out, F>(data: Word, place: *mut u8) -> Outcome
where
    F: FnOnce(Fiber<Out, In>) -> (Option<Fiber<Out, In>>, In),
{
    // SAFETY: the sender is suspended with the injection in its frame, and never drops it. The
    // switch stored its context, at which it expects an `Out`.
    let (function, sender) = unsafe {
        let Injection { sender, function } = data.assume_init().cast::<Injection<F>>().read();
        (ManuallyDrop::into_inner(function), Fiber::from_context(sender.unwrap_unchecked()))
    };
    let (handle, value) = function(sender);
    // SAFETY: the caller provides the room.
    unsafe { place.cast::<In>().write(value) };
    Outcome::Resumed(handle.map(Fiber::into_context))
}

/// What a resume returns, once something has switched back.
///
/// # Safety
///
/// `landing` ends a suspension that was handed out as a `Fiber<Out, In>`.
#[cfg_attr(not(debug_assertions), inline(always))]
#[must_use = "dropping the handle that came back ends its fiber"]
pub unsafe fn arrive<In, Out>(
    _: Types<In, Out>,
    landing: Landing,
) -> (Option<Fiber<In, Out>>, Out) {
    // SAFETY: as the caller promises.
    match unsafe { try_arrive(landing) } {
        Some(arrival) => arrival,
        None => forced::unwind_this_fiber(),
    }
}

/// As [`arrive`], or `None` if the running fiber is to end.
///
/// # Safety
///
/// As for [`arrive`].
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) unsafe fn try_arrive<In, Out>(
    mut landing: Landing,
) -> Option<(Option<Fiber<In, Out>>, Out)> {
    let mut place = MaybeUninit::<Out>::uninit();
    // SAFETY: the holder of a `Fiber<Out, In>` sends an `Out`, and then expects an `In`.
    unsafe {
        if !landing.run_hook(&mut place) {
            return None;
        }
        Some((Fiber::from_optional(landing.from), unpack(landing.data)))
    }
}
