//! Stack allocation: where stacks come from and go to, and which one holds an address.
//!
//! [`StackOptions::allocate`] gives a [`Stack`], and dropping that releases it. This layer knows
//! nothing of what runs on a stack.
//!
//! | Part | Files |
//! |---|---|
//! | the default allocator | [`cache`], by size [`class`], within the limits of [`headroom`] |
//! | other allocators | [`memory`] has the trait, [`allocators`] ours, and [`custom`] uses one |
//! | from an address to its stack | [`registry`], a table of [`region`]s |
//! | a thread's set-up | [`thread`] |
//! | queries and upkeep | [`usage`], [`high_water`], [`mod@shrink`] |
//! | additions | [`faults`] reports overflows, [`sanitizer`] informs sanitizers, [`guests`] serves host calls |

mod allocators;
mod cache;
mod class;
mod custom;
mod faults;
mod guests;
mod headroom;
mod high_water;
mod memory;
mod metadata;
mod options;
mod region;
mod registry;
#[cfg_attr(address_sanitizer, path = "allocation/sanitizer/address.rs")]
#[cfg_attr(thread_sanitizer, path = "allocation/sanitizer/thread.rs")]
#[cfg_attr(not(any(address_sanitizer, thread_sanitizer)), path = "allocation/sanitizer/none.rs")]
pub(crate) mod sanitizer;
mod shrink;
mod stack;
mod thread;
mod usage;

use std::ptr::NonNull;

pub use allocators::{FixedSize, ProtectedFixedSize, Segmented};
pub(crate) use cache::{expect_migration, put_in_hot_slot};
pub use cache::{trim, trim_stale};
use class::Class;
pub(crate) use faults::{OverflowAction, redirect, set_overflow_hook};
pub use faults::{disable_overflow_handler, set_overflow_context};
pub(crate) use guests::{guests_at, known_guests_at};
pub use high_water::high_water_mark;
pub use memory::{Preallocated, StackAllocator, StackMemory};
use metadata::Metadata;
pub use options::StackOptions;
pub(crate) use registry::locate;
pub use sanitizer::{announce, confirm};
pub use shrink::shrink;
pub(crate) use shrink::shrink_below;
pub(crate) use stack::Stack;
pub(crate) use thread::{is_on_thread_stack, own_stack, prepare_thread};
pub use usage::{Location, bounds, location_of, remaining};

use crate::layout::Header;
use crate::machine::cold_path;
use crate::system::StackError;

/// Every stack has room to spare for a closure and values of this size in total.
const SMALL_VALUES: usize = 512;

/// Unoptimised code copies a value at each move, so larger values get room for this many copies.
const COPIES: usize = 24;

const MIN_EXACT_SIZE: usize = Class::SMALLEST;

type AnyAllocator = Box<dyn StackAllocator>;

fn erase(allocator: impl StackAllocator) -> AnyAllocator {
    Box::new(allocator)
}

impl StackOptions {
    /// A stack with room for `value_size` bytes below its header, besides the size asked for.
    #[inline(always)]
    pub(crate) fn allocate(self, value_size: usize) -> Result<Stack, StackError> {
        let (size, copies) = match self.exact_size() {
            Some(size) => (Some(size), 1),
            None => (self.size, COPIES),
        };
        let value_size = value_size + self.extra_payload;
        let extra = if value_size <= SMALL_VALUES { 0 } else { value_size.saturating_mul(copies) };
        let wanted = size.unwrap_or(Class::DEFAULT.size()).saturating_add(extra);
        let stack = match self.allocator {
            Some(allocator) => custom::allocate(allocator, wanted, size.unwrap_or(0), value_size)?,
            None => {
                let class = if self.is_exact {
                    Class::closest_to(wanted)?
                } else {
                    Class::for_size(wanted)?
                };
                if self.track_high_water {
                    // Painting commits every page, so this stack is kept out of the cache.
                    take_from_arena(class, Class::UNCACHED)?
                } else {
                    cache::take(class).map_or_else(|| take_from_arena(class, class), Ok)?
                }
            }
        };
        if self.track_high_water {
            high_water::paint(&stack);
        }
        stack.metadata().sanitizer.launch(value_size);
        stack.header().set_overflow_advice(self.overflow_advice);
        Ok(stack)
    }
}

/// The slow path, which a thread's first stack always takes. The arguments are [`cache::refill`]'s.
#[cold]
#[inline(never)]
fn take_from_arena(class: Class, free_list: Class) -> Result<Stack, StackError> {
    prepare_thread()?;
    cache::refill(class, free_list)
}

/// # Safety
///
/// The caller owns the stack, and nothing runs on it.
#[inline(always)]
unsafe fn release(stack: NonNull<Header>) {
    // SAFETY: as the caller promises.
    unsafe {
        if !put_in_hot_slot(stack) {
            cold_path();
            cache::put_in_free_list(stack);
        }
    }
}
