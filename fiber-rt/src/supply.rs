//! Where stacks come from and go to, and which one holds an address.
//!
//! A stack of the default allocator comes from the first of these that has one:
//!
//! | Place | Holds | Costs |
//! |---|---|---|
//! | `cache` | a thread's latest idle stacks | a few instructions |
//! | a `depot`'s `reserve` | those that a repeated burst needs | its lock, for a batch |
//! | a `depot`'s `slabs` | addresses without memory | system calls, for a batch |
//!
//! Every program links all of this, so helpers that run once for a batch are kept out of line.

mod ageing;
mod allocator;
mod allocators;
mod cache;
mod chain;
mod class;
mod depot;
mod guests;
mod headroom;
mod memory;
mod overflow;
mod record;
mod region;
mod registry;
mod reserve;
#[cfg_attr(address_sanitizer, path = "supply/sanitizer/address.rs")]
#[cfg_attr(thread_sanitizer, path = "supply/sanitizer/thread.rs")]
#[cfg_attr(not(any(address_sanitizer, thread_sanitizer)), path = "supply/sanitizer/none.rs")]
pub(crate) mod sanitizer;
mod slabs;
mod thread;
mod usage;

use std::mem;
use std::ptr::NonNull;

pub(crate) use ageing::shrink_below;
pub use ageing::{shrink, trim, trim_stale};
pub use allocators::{FixedSize, ProtectedFixedSize, Segmented};
pub(crate) use cache::{expect_migration, put_in_front};
use chain::Chain;
use class::Class;
pub(crate) use guests::{guests_at, known_guests_at};
pub use memory::{Preallocated, StackAllocator, StackMemory};
pub(crate) use overflow::{Remedy, redirect, set_overflow_hook};
pub use overflow::{disable_overflow_handler, set_overflow_context};
use record::{Record, Source};
pub(crate) use registry::locate;
pub use sanitizer::{announce, confirm};
pub(crate) use thread::{is_on_thread_stack, own_stack, prepare_thread};
pub use usage::{Location, bounds, high_water_mark, location_of, remaining};

use crate::layout::Header;
use crate::system::StackError;

/// What every stack has to spare for its closure and for copies of the values that it passes.
const SMALL_PAYLOAD: usize = 512;

/// Unoptimised code copies a value at each move, so a larger payload gets this much room per byte.
const COPIES: usize = 24;

/// How to get a stack.
#[derive(Default)]
#[allow(missing_debug_implementations)]
pub struct StackOptions {
    /// The least number of usable bytes.
    pub size: Option<usize>,
    /// Whether the frames get just `size` bytes.
    pub is_exact: bool,
    /// Where to get them, if not from the default allocator.
    pub allocator: Option<Box<dyn StackAllocator>>,
    /// Whether [`high_water_mark`] is to work.
    pub track_high_water: bool,
    /// The size of the values that the body passes besides those of its switches.
    pub extra_payload: usize,
    /// Replaces the advice in the report of an overflow.
    pub overflow_advice: Option<&'static str>,
}

impl StackOptions {
    /// Sets `allocator`.
    pub fn take_from(&mut self, allocator: impl StackAllocator) {
        self.allocator = Some(Box::new(allocator));
    }

    /// The bytes that the frames are to get, if that is to be exact.
    #[inline(always)]
    pub(crate) fn exact_size(&self) -> Option<usize> {
        self.size.filter(|_| self.is_exact).map(|size| size.max(Class::SMALLEST))
    }

    /// A stack with room for `payload` bytes below its header, besides the size asked for.
    #[inline(always)]
    pub(crate) fn allocate(self, payload: usize) -> Result<Stack, StackError> {
        let (size, copies) = match self.exact_size() {
            Some(size) => (Some(size), 1),
            None => (self.size, COPIES),
        };
        let payload = payload + self.extra_payload;
        let extra = if payload <= SMALL_PAYLOAD { 0 } else { payload.saturating_mul(copies) };
        let wanted = size.unwrap_or(Class::DEFAULT.size()).saturating_add(extra);
        let stack = match self.allocator {
            Some(allocator) => allocator::lease(allocator, wanted, size.unwrap_or(0), payload)?,
            None => {
                let class = if self.is_exact {
                    Class::closest_to(wanted)?
                } else {
                    Class::for_size(wanted)?
                };
                if self.track_high_water {
                    // Painting commits every page, so this stack is kept out of the cache.
                    cache::refill(class, Class::UNCACHED)?
                } else {
                    cache::take(class)?
                }
            }
        };
        if self.track_high_water {
            usage::paint(&stack);
        }
        stack.record().sanitizer.launch(payload);
        stack.header().set_overflow_advice(self.overflow_advice);
        Ok(stack)
    }
}

/// Owns a stack on which nothing runs. Dropping it releases the stack.
pub(crate) struct Stack(NonNull<Header>);

impl Stack {
    #[inline(always)]
    pub(crate) fn header(&self) -> &Header {
        // SAFETY: the header lives as long as the stack.
        unsafe { self.0.as_ref() }
    }

    #[inline(always)]
    fn record(&self) -> &Record {
        // SAFETY: this value owns the stack.
        unsafe { Record::of(self.0) }
    }

    #[inline(always)]
    pub(crate) fn into_raw(self) -> NonNull<Header> {
        let header = self.0;
        mem::forget(self);
        header
    }

    /// # Safety
    ///
    /// `header` comes from [`into_raw`](Self::into_raw), and its successor is empty.
    /// Nothing runs on the stack by the time that the result is dropped.
    #[inline(always)]
    pub(crate) unsafe fn from_raw(header: NonNull<Header>) -> Self {
        Self(header)
    }

    /// Gives the memory back to where it came from.
    #[cold]
    fn release(self) {
        if let Source::Depot(_) = self.record().source {
            let chain = Chain::new();
            chain.push(self);
            depot::release(chain);
        } else if let (_, Source::Lease(lease)) = Record::retire(self) {
            // SAFETY: the stack was idle, and is gone.
            unsafe { lease.end() }
        }
    }
}

impl Drop for Stack {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the stack is ours and idle.
        unsafe {
            if !put_in_front(self.0) {
                crate::machine::cold_path();
                cache::put_on_shelf(self.0);
            }
        }
    }
}
