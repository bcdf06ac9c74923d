//! The sizes in which the default allocator offers stacks.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::system::{self, StackError, StackErrorKind};

const POWERS_OF_TWO: usize = if usize::BITS == 64 { 32 } else { 16 };

/// The sizes of the classes that follow the powers of two. Each is zero until a request for an exact
/// size claims it, and never changes afterwards. Whatever hands a stack to another thread also
/// publishes its entry.
static EXACT_SIZES: [AtomicUsize; 8] = [const { AtomicUsize::new(0) }; 8];

/// A stack size: a power of two, or one of the first few others that were asked for exactly.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Class(u8);

impl Class {
    /// Less than this would not hold the unwinder.
    pub(super) const SMALLEST: usize = 32 * 1024;
    pub(super) const COUNT: usize = POWERS_OF_TWO + EXACT_SIZES.len();
    /// 256 KiB.
    pub(super) const DEFAULT: Self = Self(3);
    /// In place of a class, for a stack that no cache may keep.
    pub(super) const UNCACHED: Self = Self(u8::MAX);

    #[inline(always)]
    pub(super) fn for_size(size: usize) -> Result<Self, StackError> {
        if size > Self::SMALLEST << (POWERS_OF_TWO - 1) {
            return Err(StackError::new(StackErrorKind::AddressSpace));
        }
        Ok(Self(size.div_ceil(Self::SMALLEST).next_power_of_two().ilog2() as u8))
    }

    /// The class of `size` rounded up to a page. Once all classes are claimed, a power of two.
    pub(super) fn closest_to(size: usize) -> Result<Self, StackError> {
        let power = Self::for_size(size)?;
        let size = size.max(Self::SMALLEST).next_multiple_of(system::page_size());
        if size >= power.size() {
            return Ok(power);
        }
        let claim = |entry: &AtomicUsize| match entry.load(Relaxed) {
            0 => entry.compare_exchange(0, size, Relaxed, Relaxed).err().unwrap_or(size) == size,
            claimed => claimed == size,
        };
        Ok(EXACT_SIZES.iter().position(claim).map_or(power, |at| Self((POWERS_OF_TWO + at) as u8)))
    }

    /// Those that are not claimed yet are included, and have no size.
    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    #[inline(always)]
    pub(super) fn index(self) -> usize {
        usize::from(self.0)
    }

    #[inline(always)]
    pub(super) fn size(self) -> usize {
        match self.index().checked_sub(POWERS_OF_TWO) {
            None => Self::SMALLEST << self.0,
            Some(at) => EXACT_SIZES[at].load(Relaxed),
        }
    }
}
