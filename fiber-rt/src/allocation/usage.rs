//! Where a stack lies, and how much of it is left.

use std::ops::Range;
use std::ptr;

use super::registry::locate_running;
use super::{locate, thread};
use crate::layout::Bounds;
use crate::machine::running_address;

/// The bytes left on the running stack, be it a fiber's, a segment or the thread's own.
///
/// `None` on a stack that neither this library nor the system knows.
///
/// ```
/// use fiber_context::{Generator, stack};
///
/// let mut probe = Generator::new(|y| y.suspend(stack::remaining()));
/// assert!(probe.next().unwrap().unwrap() > 250 * 1024);
/// ```
// Inlined, it could use the thread-locals of a thread that its fiber has left.
#[inline(never)]
pub fn remaining() -> Option<usize> {
    let address = running_address();
    let limit = match locate_running(address, || thread::is_known_thread_stack(address)) {
        Some(stack) => stack.limit.addr().get(),
        None => Some(thread::own_stack()).filter(|stack| stack.contains(address))?.limit,
    };
    address.checked_sub(limit)
}

/// The addresses that the running stack's frames can have, be it a fiber's, a segment or the
/// thread's own. It grows down from the end.
///
/// `None` on a stack that neither this library nor the system knows.
///
/// ```
/// use fiber_context::{Generator, stack};
///
/// let mut probe = Generator::new(|y| y.suspend(stack::bounds().unwrap()));
/// let (fiber, thread) = (probe.next().unwrap(), stack::bounds().unwrap());
/// assert!(fiber.end.addr() - fiber.start.addr() >= 256 * 1024);
/// assert!(!thread.contains(&fiber.start));
/// ```
#[inline(never)]
pub fn bounds() -> Option<Range<*const u8>> {
    let address = running_address();
    if let Some(stack) = locate(address) {
        return Some(Location::of(stack).stack());
    }
    let stack = thread::own_stack();
    let at = ptr::with_exposed_provenance;
    (address >= stack.limit && stack.contains(address)).then(|| at(stack.limit)..at(stack.end))
}

/// The stack of this library that holds `address`, in its frames or in its guard. That may be an
/// idle one.
///
/// This is async-signal-safe: it takes no lock, allocates nothing and uses no thread-local. It does
/// not access the address or the stack, which another thread may free at any time.
///
/// ```
/// use fiber_context::{Generator, stack};
///
/// let mut probe = Generator::new(|y| y.suspend(stack::bounds().unwrap()));
/// let bounds = probe.next().unwrap();
/// let below = bounds.start.wrapping_sub(1);
/// let found = stack::locate(below).unwrap();
/// assert!(found.guard().contains(&below) && found.stack() == bounds);
/// assert_eq!(stack::locate(&0), None);
/// ```
pub fn location_of(address: *const u8) -> Option<Location> {
    let found = Location::of(locate(address.addr())?);
    (address < found.end).then_some(found)
}

/// Where a stack lies: the answer of [`locate`](crate::stack::locate) and of a handle's
/// `stack_location`.
///
/// ```
/// let fiber: fiber_context::Fiber = fiber_context::Fiber::new(|caller, ()| (caller.unwrap(), ()));
/// let location = fiber.stack_location().unwrap();
/// assert_eq!(location.guard().end, location.stack().start);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    guard: *const u8,
    limit: *const u8,
    end: *const u8,
}

impl Location {
    pub(crate) fn of(Bounds { guard, limit, header }: Bounds) -> Self {
        Self { guard: guard.as_ptr(), limit: limit.as_ptr(), end: header.as_ptr().cast() }
    }

    /// The addresses of its frames, which [`bounds`] gives while it runs.
    pub fn stack(&self) -> Range<*const u8> {
        self.limit..self.end
    }

    /// The addresses just below, where an overflow faults. Empty if it has no guard.
    pub fn guard(&self) -> Range<*const u8> {
        self.guard..self.limit
    }
}
