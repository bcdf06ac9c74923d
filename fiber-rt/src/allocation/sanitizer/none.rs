//! What a sanitizer must be told about stacks and switches. A build has at most one: `address` and
//! `thread` have these same names. Here all of it compiles to nothing.
//!
//! The functions on either side of a switch are always inlined, into the function that switches.

use std::ptr::NonNull;

use crate::layout::{Bounds, Header};
use crate::machine::Departure;

/// Whether a stack's last switch needs [`announce_end`] even if nothing runs after the landing.
pub(crate) const TRACKS_EXITS: bool = false;

/// The sanitizer's state for suspended code, from [`announce`] to [`confirm`].
#[derive(Clone, Copy, Debug)]
pub struct Suspension;

/// The sanitizer's state for a stack, from its allocation to its release.
pub(crate) struct State;

impl State {
    /// # Safety
    ///
    /// The caller owns the memory.
    #[inline(always)]
    pub(crate) unsafe fn new(_: Bounds, _is_fresh: bool) -> Self {
        Self
    }

    /// The stack is about to get `value_size` bytes below its header.
    #[inline(always)]
    pub(crate) fn launch(&self, _value_size: usize) {}

    /// # Safety
    ///
    /// The stack has just become idle.
    #[inline(always)]
    pub(crate) unsafe fn recycle(&self) {}
}

/// Must precede every switch after which the running code goes on.
#[inline(always)]
pub fn announce(_: &Departure) -> Suspension {
    Suspension
}

/// Must follow every such switch.
///
/// # Safety
///
/// A switch has just landed, and [`announce`] returned the argument when this code was left.
#[inline(always)]
pub unsafe fn confirm(_: Suspension) {}

/// # Safety
///
/// This is the first thing that the entry function of this stack does.
#[inline(always)]
pub(crate) unsafe fn confirm_start(_: NonNull<Header>) {}

/// # Safety
///
/// This stack is running, and its last switch follows.
#[inline(always)]
pub(crate) unsafe fn announce_end(_: NonNull<Header>, _: &Departure) {}

/// # Safety
///
/// This is the first thing that a call on a borrowed stack does. Its function ends with a switch
/// back, after [`announce_return`].
#[inline(always)]
pub(crate) unsafe fn confirm_call() {}

/// Must precede the last switch of a call on a borrowed stack.
#[inline(always)]
pub(crate) fn announce_return(_: &Departure) -> Suspension {
    Suspension
}

/// # Safety
///
/// The suspension is from [`announce_return`], whose switch has landed and is confirmed. The call's
/// frames began at `_top`.
#[inline(always)]
pub(crate) unsafe fn confirm_return(_: Suspension, _top: NonNull<u8>) {}

/// # Safety
///
/// This is the first thing that a function does to which a fault handler has sent this stack's
/// code, from the stack itself or from a segment. The function never returns.
#[inline(always)]
pub(crate) unsafe fn confirm_fault(_: NonNull<Header>) {}

/// # Safety
///
/// The caller owns this stack, whose frames will never end.
#[inline(always)]
pub(crate) unsafe fn forget_frames(_: NonNull<Header>) {}
