//! Where the stacks of one piece of memory lie.

use std::ptr::NonNull;

use super::Metadata;
use crate::layout::Bounds;

/// How much lower each stack of a region starts than the one before, on average. With their tops at
/// equal offsets in a page, the stacks would compete for the same few sets of the L1 cache.
pub(super) const STAGGER: usize = 48;

/// A region of several stacks is this long at most, and its stride is a multiple of [`UNIT`].
pub(super) const MAX_BYTES: usize = 32 * 1024 * 1024;
const UNIT: usize = 4096;

/// Division by a reciprocal is exact while the scale exceeds the product of both operands.
const SCALE: usize = (MAX_BYTES / UNIT).pow(2);

/// Adjacent stacks of one size, each with its guard first. `tools/fibers.py` knows this layout.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Region {
    pub(super) start: NonNull<u8>,
    pub(super) length: usize,
    pub(super) stride: usize,
    pub(super) guard: usize,
    /// The reciprocal of the stride, in [`UNIT`]s and scaled by [`SCALE`], to spare each look-up a
    /// division.
    pub(super) reciprocal: usize,
}

// SAFETY: a region only describes memory, and never accesses it.
unsafe impl Send for Region {}

impl Region {
    pub(super) fn new(start: NonNull<u8>, count: usize, stride: usize, guard: usize) -> Self {
        let reciprocal = if count == 1 { 0 } else { SCALE.div_ceil(stride / UNIT) };
        Self { start, length: count * stride, stride, guard, reciprocal }
    }

    #[inline(always)]
    pub(super) fn index_of(&self, address: usize) -> usize {
        let units = (address - self.start.addr().get()) / UNIT;
        (units as u64 * self.reciprocal as u64 / SCALE as u64) as usize
    }

    #[inline(always)]
    pub(super) fn stack_at(&self, address: usize) -> Bounds {
        self.bounds(self.index_of(address))
    }

    #[inline(always)]
    pub(super) fn bounds(&self, index: usize) -> Bounds {
        let at = |offset| {
            self.start.map_addr(|start| start.saturating_add(index * self.stride + offset))
        };
        let lowered = (index * STAGGER) & !(align_of::<Metadata>() - 1);
        Bounds {
            guard: at(0),
            limit: at(self.guard),
            header: at(self.stride - lowered - size_of::<Metadata>()).cast(),
        }
    }
}

#[test]
fn every_address_has_the_index_that_a_division_gives() {
    for stride in (2 * UNIT..=MAX_BYTES / 2).step_by(UNIT) {
        let count = MAX_BYTES / stride;
        let region = Region::new(NonNull::dangling(), count, stride, UNIT);
        for index in 0..count {
            let first = region.start.addr().get() + index * stride;
            assert_eq!([first, first + stride - 1].map(|at| region.index_of(at)), [index; 2]);
        }
    }
}
