//! Segmented stacks. A segment is a coroutine that never yields, so panics, forced unwinds and
//! backtraces pass through it as through any other.

use std::convert::Infallible;
use std::num::NonZero;

use super::host_calls::call_outlined;
use crate::allocation::{StackOptions, locate, remaining};
use crate::handles::coroutine::{Callee, CoroutineState};
use crate::layout::Header;
use crate::machine::running_address;
use crate::system::expect_stack;

const DEFAULT_SEGMENT_SIZE: usize = 1024 * 1024;

/// Extra room, in which a nested call can get a segment after `f` has used all that it asked for.
const EXTRA_ROOM: usize = 16 * 1024;

/// How often unoptimised code may copy the closure and the result on the way to a segment.
const COPIES: usize = 12;

/// Calls `f` with at least `room` bytes of stack, on a new segment if fewer are left.
///
/// This works on every stack, a thread's own too, and `f` may suspend, panic or be dropped.
/// `#[grow_stack]` puts this call at a function's entry.
///
/// ```
/// use fiber_context::stack::with_room;
///
/// fn sum(n: u64) -> u64 {
///     with_room(64 * 1024, || if n == 0 { 0 } else { n + sum(n - 1) })
/// }
///
/// assert_eq!(sum(100_000), 5_000_050_000);
/// ```
///
/// # Panics
///
/// If no segment can be had.
#[inline]
#[track_caller]
#[doc(alias = "maybe_grow")]
pub fn with_room<R>(room: usize, f: impl FnOnce() -> R) -> R {
    let room = room.saturating_add(EXTRA_ROOM + COPIES * (size_of_val(&f) + size_of::<R>()));
    if remaining().is_some_and(|left| left >= room) {
        call_outlined(f)
    } else {
        on_new_segment(room, f)
    }
}

#[cold]
#[inline(never)]
#[track_caller]
fn on_new_segment<R>(room: usize, f: impl FnOnce() -> R) -> R {
    // SAFETY: this stack is running, so its header is live throughout.
    let parent = locate(running_address()).map(|stack| unsafe { stack.header.as_ref() });
    let chosen = parent.and_then(|parent| parent.segment_size.get());
    // Twice the room, so that the next check does not fail at once.
    let size =
        chosen.map_or(DEFAULT_SEGMENT_SIZE, NonZero::get).max(room.saturating_mul(2) - EXTRA_ROOM);
    let overflow_advice = parent.and_then(Header::overflow_advice);
    let options = StackOptions { size: Some(size), overflow_advice, ..StackOptions::default() };
    // SAFETY: the body cannot yield, so the one resume below returns only when it has ended.
    let segment = unsafe {
        Callee::<(), Infallible, R>::new(options, (), |_, ()| {
            let _attached = Attached::new(parent, chosen);
            call_outlined(f)
        })
    };
    match expect_stack(segment).resume(()) {
        CoroutineState::Complete(result) => result,
    }
}

/// Ties the running segment to the stack that it continues, until it goes back to the cache.
struct Attached<'a> {
    parent: Option<&'a Header>,
    segment: &'a Header,
}

impl<'a> Attached<'a> {
    #[inline(never)]
    fn new(parent: Option<&'a Header>, chosen: Option<NonZero<usize>>) -> Self {
        let header = locate(running_address()).expect("a segment is one of our stacks").header;
        // SAFETY: this stack is running, so its header is live.
        let segment = unsafe { header.as_ref() };
        segment.segment_size.set(chosen);
        parent.inspect(|parent| parent.segment.set(Some(header)));
        Self { parent, segment }
    }
}

impl Drop for Attached<'_> {
    fn drop(&mut self) {
        self.segment.segment_size.set(None);
        self.parent.inspect(|parent| parent.segment.set(None));
    }
}
