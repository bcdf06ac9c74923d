//! Measures how much of a stack was used: fills it with a pattern, and later looks for the lowest byte
//! that has changed. Bare metal shares this file.

use super::{Metadata, Stack, locate};
use crate::machine::running_address;
use crate::system::valgrind;

const PAINT: u8 = 0xf1;

/// The most bytes that the running stack has had in use, those of signal or interrupt handlers
/// included.
///
/// `None` unless the stack was made with `Builder::track_high_water`.
///
/// ```
/// use fiber_context::{Builder, stack};
///
/// let mut probe = Builder::new().track_high_water().generator(|y| {
///     std::hint::black_box(&mut [0_u8; 20_000]);
///     y.suspend(stack::high_water_mark());
/// })?;
/// assert!(probe.next().unwrap().unwrap() > 20_000);
/// # Ok::<(), stack::StackError>(())
/// ```
#[inline(never)]
pub fn high_water_mark() -> Option<usize> {
    let address = running_address();
    let stack = locate(address)?;
    // SAFETY: this stack is running, so its header is live.
    if !unsafe { Metadata::of(stack.header) }.painted.get() {
        return None;
    }
    let below = address - stack.limit.addr().get();
    let untouched = valgrind::without_reports(|| {
        // SAFETY: the byte is mapped, and below the stack pointer, where no live object is.
        (0..below)
            .take_while(|&offset| unsafe { stack.limit.add(offset).read_volatile() } == PAINT)
            .count()
    });
    Some(stack.size() - untouched)
}

pub(super) fn paint(stack: &Stack) {
    let header = stack.header();
    // SAFETY: the stack is ours, and has no frames yet.
    unsafe { header.bounds.limit.write_bytes(PAINT, header.bounds.size()) };
    stack.metadata().painted.set(true);
}
