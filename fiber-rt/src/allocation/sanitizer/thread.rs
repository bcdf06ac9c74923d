//! ThreadSanitizer. `none` documents the names, and what their callers promise.
//!
//! Each stack has one of the sanitizer's fibers, with a call stack of its own. Those are costly, so
//! it stays with a cached stack. Every switch orders what came before it, as the thread does anyway.
#![allow(clippy::missing_safety_doc, missing_docs)]

use std::cell::Cell;
use std::ptr::NonNull;

use crate::allocation::Metadata;
use crate::layout::{Bounds, Header};
use crate::machine::Departure;
use crate::system::tsan::{self, Fiber};

pub(crate) const TRACKS_EXITS: bool = false;

/// The side that lands takes its own fiber back, so a switch need not know where it leads.
#[derive(Clone, Copy, Debug)]
pub struct Suspension(Fiber);

/// Empty until the stack first runs.
pub(crate) struct State(Cell<Option<Fiber>>);

impl State {
    pub(crate) unsafe fn new(_: Bounds, _is_fresh: bool) -> Self {
        Self(Cell::new(None))
    }

    pub(crate) fn launch(&self, _value_size: usize) {}

    pub(crate) unsafe fn recycle(&self) {}

    fn fiber(&self) -> Fiber {
        let fiber = self.0.get().unwrap_or_else(Fiber::create);
        self.0.set(Some(fiber));
        fiber
    }
}

impl Drop for State {
    fn drop(&mut self) {
        if let Some(fiber) = self.0.get() {
            // SAFETY: a stack is released from another, whose fiber is the current one.
            unsafe { fiber.destroy() }
        }
    }
}

#[inline(always)]
pub fn announce(_: &Departure) -> Suspension {
    Suspension(Fiber::current())
}

#[inline(always)]
pub unsafe fn confirm(suspension: Suspension) {
    // SAFETY: the fiber is that of this code, which no other thread is running.
    unsafe { suspension.0.enter() }
}

#[inline(always)]
pub(crate) unsafe fn confirm_start(header: NonNull<Header>) {
    // SAFETY: the entry function has just been recorded on the fiber that was left, and never
    // returns. Nor do those that the stack's own fiber still has, from its last use.
    unsafe {
        tsan::pop_frame();
        Metadata::of(header).sanitizer.fiber().enter();
        tsan::pop_all_frames();
    }
}

#[inline(always)]
pub(crate) unsafe fn announce_end(_: NonNull<Header>, _: &Departure) {}

/// The call goes on with its caller's fiber.
#[inline(always)]
pub(crate) unsafe fn confirm_call() {
    // SAFETY: the function has just been recorded, and never returns.
    unsafe { tsan::pop_frame() }
}

#[inline(always)]
pub(crate) fn announce_return(_: &Departure) -> Suspension {
    Suspension(Fiber::current())
}

#[inline(always)]
pub(crate) unsafe fn confirm_return(_: Suspension, _top: NonNull<u8>) {}

#[inline(always)]
pub(crate) unsafe fn confirm_fault(header: NonNull<Header>) {
    // SAFETY: this stack is running. A segment's fiber may be destroyed next.
    unsafe { Metadata::of(header).sanitizer.fiber().enter() }
}

pub(crate) unsafe fn forget_frames(_: NonNull<Header>) {}
