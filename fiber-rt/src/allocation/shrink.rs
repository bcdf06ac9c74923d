//! Gives back the pages that a stack in use has touched, but no longer needs.

use super::{Metadata, locate};
use crate::machine::running_address;
use crate::system::{self, CALL_ROOM, Pages};

/// Covers a red zone and a switch's frame.
const BELOW_A_CONTEXT: usize = 512;

/// Gives back the memory below the running frames, for one system call. A fiber that once went deep
/// and is about to wait for long then costs a page or two again.
///
/// It does nothing on a thread's own stack, or on one that tracks its high-water mark.
///
/// ```
/// use fiber_context::{Generator, stack};
///
/// #[inline(never)]
/// fn handle_a_request() {
///     std::hint::black_box(&mut [0_u8; 128 * 1024]);
/// }
///
/// let mut connection = Generator::new(|y| loop {
///     handle_a_request();
///     stack::shrink();
///     y.suspend(());
/// });
/// assert_eq!(connection.next(), Some(()));
/// ```
#[inline(never)]
pub fn shrink() {
    // SAFETY: this stack is running.
    if let Some(unused) = unsafe { pages_below(running_address(), CALL_ROOM) } {
        // SAFETY: the frames of this call end above those pages.
        unsafe { system::discard(&[unused]) }
    }
}

/// As [`shrink`], for a suspended stack.
///
/// # Safety
///
/// `address` is that of a context which the caller owns, and no frame of its stack lies deeper.
pub(crate) unsafe fn shrink_below(address: usize) {
    // SAFETY: as the caller promises.
    unsafe { system::discard(pages_below(address, BELOW_A_CONTEXT).as_slice()) }
}

/// The pages that lie more than `margin` below `address`. None on a painted stack, whose pattern
/// must stay.
///
/// # Safety
///
/// If `address` is on a stack of ours, that is running or the caller owns its context.
unsafe fn pages_below(address: usize, margin: usize) -> Option<Pages> {
    let stack = locate(address)?;
    // SAFETY: there is code on this stack, so its metadata is live.
    if unsafe { Metadata::of(stack.header) }.painted.get() {
        return None;
    }
    Pages::within(stack.limit, address - margin)
}
