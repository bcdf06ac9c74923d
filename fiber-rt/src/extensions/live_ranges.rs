//! The memory that a suspended handle's frames and registers take, for garbage collectors.

use std::ops::Range;
use std::ptr::NonNull;

use crate::allocation::{Location, own_stack};
use crate::control::base::Base;
use crate::control::root::Root;
use crate::handles::coroutine::Callee;
use crate::handles::fiber::Fiber;
use crate::layout::Header;
use crate::machine::{self, Link};

/// Yields the ranges of frames, going outward from a suspension through segments, host calls and
/// nested coroutines.
struct Walk {
    start: Option<*const u8>,
    /// The coroutine at which to stop, until it is reached.
    owner: Option<NonNull<Header>>,
}

/// A link holds registers, so it belongs to the frames below it.
fn end_of(header: NonNull<Header>) -> *const u8 {
    header.as_ptr().cast::<Link>().wrapping_add(1).cast()
}

impl Iterator for Walk {
    type Item = Range<*const u8>;

    fn next(&mut self) -> Option<Self::Item> {
        let Some(start) = self.start.take() else {
            // A fiber that borrows the yielder has suspended it, so its own depth is unknown.
            let owner = self.owner.take()?;
            // SAFETY: the handle is borrowed, so the header is live.
            let limit = unsafe { owner.as_ref() }.bounds.limit;
            return Some(limit.as_ptr().cast_const()..end_of(owner));
        };
        let base = Base::of(start.addr() - 1);
        let end = match base {
            Base::Header(header) if self.owner.take_if(|owner| *owner == header).is_some() => {
                return Some(start..end_of(header));
            }
            Base::Header(header) => end_of(header),
            Base::HostCall(call) => call.top.0.as_ptr(),
            Base::Thread if own_stack().end > start.addr() => start.with_addr(own_stack().end),
            Base::Thread | Base::Foreign => return self.next(),
        };
        self.start = base.waiter().map(|waiter| waiter.0.as_ptr().cast_const());
        Some(start..end)
    }
}

impl<In, Yield, Return> Callee<In, Yield, Return> {
    /// `None` once it has finished.
    pub fn stack_location(&self) -> Option<Location> {
        // SAFETY: the header lives until the coroutine ends, which empties the cell.
        Some(Location::of(unsafe { self.header.get()?.as_ref() }.bounds))
    }

    /// Nothing unless it is suspended.
    pub fn live_ranges(&self) -> impl Iterator<Item = Range<*const u8>> {
        let owner = self.suspended();
        // SAFETY: the coroutine was launched, and has not ended.
        let start =
            owner.map(|header| unsafe { header.as_ref().link.callee() }.0.as_ptr().cast_const());
        Walk { start, owner }
    }
}

impl<In, Out> Fiber<In, Out> {
    /// Where this fiber's stack and guard lie, also before it starts. Its segments, and the
    /// coroutines that it is running, are not included. `None` for a thread's own stack.
    ///
    /// ```
    /// use fiber_context::{Fiber, stack};
    ///
    /// let fiber = Fiber::new(|caller, ()| (caller.unwrap(), stack::bounds().unwrap()));
    /// let location = fiber.stack_location().unwrap();
    /// assert_eq!(fiber.resume(()).1, location.stack());
    /// ```
    pub fn stack_location(&self) -> Option<Location> {
        let Root::Fiber(header) = self.root() else { return None };
        // SAFETY: the handle owns that fiber, so its header is live.
        Some(Location::of(unsafe { header.as_ref() }.bounds))
    }

    /// The memory that holds this fiber's frames and saved registers, innermost first, for a
    /// garbage collector to scan. There is one range, and one more for each segment, coroutine
    /// or call of `on_resumer_stack` that the fiber is suspended in. Another library's stack ends
    /// the list.
    ///
    /// The ranges hold until the fiber goes on. Parts of them are uninitialised.
    ///
    /// ```
    /// use fiber_context::Fiber;
    ///
    /// let fiber = Fiber::<(), *const u8>::new(|caller, ()| {
    ///     let local = 0;
    ///     (caller.unwrap().resume(&raw const local).0.unwrap(), std::ptr::null())
    /// });
    /// let (fiber, local) = fiber.resume(());
    /// assert!(fiber.unwrap().live_ranges().any(|range| range.contains(&local)));
    /// ```
    pub fn live_ranges(&self) -> impl Iterator<Item = Range<*const u8>> {
        let start = self.context.0.as_ptr().wrapping_offset(machine::SPARE);
        Walk { start: Some(start), owner: None }
    }
}
