//! AddressSanitizer. `none` documents the names, and what their callers promise.
//!
//! The sanitizer keeps a stack's locals in a "fake stack", which is a large mapping. That stays with
//! a cached stack for a number of uses.
#![allow(clippy::missing_safety_doc, missing_docs)]

#[path = "leaks.rs"]
mod leaks;

use std::cell::Cell;
use std::ptr::{self, NonNull};

use leaks::{Live, Registered, StackRoots};

use crate::allocation::{Metadata, locate, thread};
use crate::layout::{Bounds, Header};
use crate::machine::{Departure, running_address};
use crate::system::asan::{self, FakeStack};

pub(crate) const TRACKS_EXITS: bool = true;

/// A fake stack is replaced after this many uses, as each leaves in it a few frames that never
/// returned.
const MAX_USES: u8 = 64;

/// Covers a red zone, a switch's frame and the calls just before it.
const BELOW_STACK_POINTER: usize = 128;

thread_local! {
    static OF_THREAD: Registered = Registered::new(thread::own_stack().end);
}

#[derive(Clone, Copy, Debug)]
pub struct Suspension {
    fake_stack: FakeStack,
    /// Null on a stack that we do not know.
    roots: *const StackRoots,
    /// Nothing, unless this code had borrowed a stack whose own code is suspended.
    earlier: Live,
}

pub(crate) struct State {
    roots: Registered,
    bounds: Bounds,
    /// The fake stack, while this stack is idle or unstarted.
    fake_stack: Cell<FakeStack>,
    uses: Cell<u8>,
    /// No red zone of an ended stack lies below this.
    deepest: Cell<usize>,
}

fn end_of(stack: Bounds) -> usize {
    stack.header.addr().get() + size_of::<Metadata>()
}

impl State {
    pub(crate) unsafe fn new(bounds: Bounds, is_fresh: bool) -> Self {
        if !is_fresh {
            // SAFETY: the caller owns the memory.
            unsafe { asan::unpoison(bounds.limit, end_of(bounds) - bounds.limit.addr().get()) };
        }
        Self {
            roots: Registered::new(end_of(bounds)),
            bounds,
            fake_stack: Cell::new(FakeStack::NONE),
            uses: Cell::new(0),
            deepest: Cell::new(bounds.header.addr().get()),
        }
    }

    pub(crate) fn launch(&self, value_size: usize) {
        let lowest = self.bounds.header.addr().get() - value_size - align_of::<Header>();
        self.roots.replace(Live { lowest, fake_stack: FakeStack::NONE });
    }

    pub(crate) unsafe fn recycle(&self) {
        self.roots.replace(Live::NOTHING);
        let (limit, header) = (self.bounds.limit, self.bounds.header.addr().get());
        let unused = self.deepest.replace(header).saturating_sub(limit.addr().get());
        // SAFETY: the stack is idle, and the range lies within it.
        unsafe { asan::unpoison(limit.add(unused), self.bounds.size() - unused) };
        self.uses.update(|uses| uses + 1);
        if self.uses.get() >= MAX_USES {
            self.discard_fake_stack();
        }
    }

    fn discard_fake_stack(&self) {
        self.uses.set(0);
        // SAFETY: the stack is idle, so its locals are no longer used.
        unsafe { leaks::discard(self.fake_stack.replace(FakeStack::NONE)) }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.discard_fake_stack();
    }
}

/// The start and the size of the stack that holds `address`.
fn extent(address: usize) -> (usize, usize) {
    let (start, end) = match locate(address) {
        Some(stack) => (stack.limit.addr().get(), end_of(stack)),
        None => (thread::own_stack().limit, thread::own_stack().end),
    };
    (start, end - start)
}

fn roots_at(address: usize) -> *const StackRoots {
    match locate(address) {
        // SAFETY: the callers pass an address on the running stack, whose metadata is live.
        Some(stack) => &raw const *unsafe { Metadata::of(stack.header) }.sanitizer.roots,
        None if thread::is_on_thread_stack(address) == Some(true) => {
            OF_THREAD.try_with(|roots| &raw const **roots).unwrap_or_default()
        }
        None => ptr::null(),
    }
}

#[inline(always)]
pub fn announce(departure: &Departure) -> Suspension {
    let (here, to) = (running_address(), extent(departure.to.addr() - 1));
    let roots = roots_at(here);
    let fake_stack = asan::start_switch(to);
    let live = Live { lowest: here - BELOW_STACK_POINTER, fake_stack };
    // SAFETY: the roots are the running stack's.
    let earlier = unsafe { roots.as_ref() }.map_or(Live::NOTHING, |roots| roots.replace(live));
    Suspension { fake_stack, roots, earlier }
}

#[inline(always)]
pub unsafe fn confirm(suspension: Suspension) {
    // SAFETY: as the caller promises. The roots of suspended code are not freed.
    unsafe {
        asan::finish_switch(suspension.fake_stack);
        if let Some(roots) = suspension.roots.as_ref() {
            roots.replace(suspension.earlier);
        }
    }
}

#[inline(always)]
pub(crate) unsafe fn confirm_start(header: NonNull<Header>) {
    // SAFETY: this stack is running, and its fake stack is unused.
    unsafe {
        let state = &Metadata::of(header).sanitizer;
        asan::finish_switch(state.fake_stack.replace(FakeStack::NONE));
        state.roots.replace(Live::NOTHING);
    }
}

#[inline(always)]
pub(crate) unsafe fn announce_end(header: NonNull<Header>, departure: &Departure) {
    // SAFETY: this stack is running.
    let state = &unsafe { Metadata::of(header) }.sanitizer;
    state.deepest.set(state.deepest.get().min(running_address() - BELOW_STACK_POINTER));
    state.fake_stack.set(asan::start_switch(extent(departure.to.addr() - 1)));
}

#[inline(always)]
pub(crate) unsafe fn confirm_call() {
    // SAFETY: a switch has just landed in new code.
    unsafe { asan::finish_switch(FakeStack::NONE) }
}

#[inline(always)]
pub(crate) fn announce_return(departure: &Departure) -> Suspension {
    let fake_stack = asan::start_switch(extent(departure.to.addr() - 1));
    let earlier = Live { lowest: running_address() - BELOW_STACK_POINTER, ..Live::NOTHING };
    Suspension { fake_stack, roots: ptr::null(), earlier }
}

/// The frame of the call has never returned, and the stack's own code must not meet its red zones.
pub(crate) unsafe fn confirm_return(call: Suspension, top: NonNull<u8>) {
    let used = top.addr().get() - call.earlier.lowest;
    // SAFETY: the call has ended, and its result lies in its caller's frame.
    unsafe {
        asan::unpoison(top.sub(used), used);
        leaks::discard(call.fake_stack);
    }
}

/// The code keeps the fake stack that it has, which holds the frame of the calling function.
#[inline(always)]
pub(crate) unsafe fn confirm_fault(header: NonNull<Header>) {
    // SAFETY: this stack is running, and its old frames are given up.
    unsafe {
        asan::finish_switch(asan::start_switch(extent(running_address())));
        forget_frames(header);
    }
}

pub(crate) unsafe fn forget_frames(header: NonNull<Header>) {
    // SAFETY: the caller owns the stack, and has given up its frames and their locals.
    unsafe {
        let state = &Metadata::of(header).sanitizer;
        asan::unpoison(state.bounds.limit, state.bounds.size());
        leaks::discard(state.roots.replace(Live::NOTHING).fake_stack);
        state.uses.set(MAX_USES);
    }
}
