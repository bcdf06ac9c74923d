//! There is no sanitizer here. In its place are the checks for an overflow.

#[path = "../allocation/sanitizer/none.rs"]
mod none;

use std::ptr::NonNull;

pub use none::*;

use crate::layout::Header;
use crate::machine::{Departure, running_address};

/// Must precede every switch after which the running code goes on.
#[inline(always)]
pub fn announce(_: &Departure) -> Suspension {
    if cfg!(debug_assertions) {
        super::check_canaries();
    }
    Suspension
}

/// Checks that the first frame fits. In an optimised build that holds copies of the closure, and the
/// locals of an inlined body, which may skip the canary or destroy the list that leads to it.
///
/// # Safety
///
/// This is the first thing that the entry function of this stack does.
#[inline(always)]
pub(crate) unsafe fn confirm_start(header: NonNull<Header>) {
    // SAFETY: this stack is running, so its header is live.
    let bounds = unsafe { &header.as_ref().bounds };
    if running_address() + 1 < bounds.limit.addr().get() {
        super::stack_list::report_overflow(bounds.size());
    }
}

/// # Safety
///
/// None is needed here.
#[inline(always)]
pub(crate) unsafe fn announce_end(_: NonNull<Header>, departure: &Departure) {
    announce(departure);
}
