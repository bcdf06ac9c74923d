//! What a builder asks of a stack. Bare metal shares this file.

use super::{AnyAllocator, MIN_EXACT_SIZE, StackAllocator, erase};

/// How to get a stack.
#[derive(Default)]
#[allow(missing_debug_implementations)]
pub struct StackOptions {
    /// The least number of usable bytes.
    pub size: Option<usize>,
    /// Whether the frames get just `size` bytes.
    pub is_exact: bool,
    /// Where to get them, if not from the default allocator.
    pub allocator: Option<AnyAllocator>,
    /// Whether [`high_water_mark`](super::high_water_mark) is to work.
    pub track_high_water: bool,
    /// The size of further values that the body copies, besides those that its switches pass.
    pub extra_payload: usize,
    /// Replaces the advice in the report of an overflow.
    #[cfg(not(target_os = "none"))]
    pub overflow_advice: Option<&'static str>,
}

impl StackOptions {
    /// Sets `allocator`.
    pub fn take_from(&mut self, allocator: impl StackAllocator) {
        self.allocator = Some(erase(allocator));
    }

    /// The bytes that the frames are to get, if that is to be exact.
    #[inline(always)]
    pub(crate) fn exact_size(&self) -> Option<usize> {
        self.size.filter(|_| self.is_exact).map(|size| size.max(MIN_EXACT_SIZE))
    }
}
