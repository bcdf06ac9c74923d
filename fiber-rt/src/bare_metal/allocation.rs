//! The `allocation` layer on bare metal: stacks in memory that the program gives, kept without a heap.
//!
//! [`stack_list`] takes the place of both the cache and the registry. The files in `../allocation`
//! that need no system are shared.

mod any_allocator;
#[path = "../allocation/high_water.rs"]
mod high_water;
#[path = "../allocation/memory.rs"]
mod memory;
#[path = "../allocation/options.rs"]
mod options;
#[path = "canary.rs"]
pub(crate) mod sanitizer;
#[path = "../allocation/stack.rs"]
mod stack;
mod stack_list;

use std::ops::Range;
use std::ptr::NonNull;

use any_allocator::{AnyAllocator, erase};
pub use high_water::high_water_mark;
pub use memory::{Preallocated, StackAllocator, StackMemory};
pub use options::StackOptions;
pub use sanitizer::{announce, confirm};
pub(crate) use stack::Stack;
use stack_list::{Metadata, release};
pub use stack_list::{check_canaries, provide};

use crate::layout::{Bounds, Header};
use crate::machine::{Guests, running_address};
use crate::system::{StackError, StackErrorKind};

/// Holds an optimised first frame and the processor's own frame for an interrupt.
const MIN_SIZE: usize = 256;
const MIN_EXACT_SIZE: usize = MIN_SIZE;

impl StackOptions {
    /// A stack with room for `value_size` bytes below its header, besides the size asked for.
    pub(crate) fn allocate(self, value_size: usize) -> Result<Stack, StackError> {
        let extra = value_size + self.extra_payload + Metadata::OVERHEAD;
        let length = |size: usize| size.max(MIN_SIZE).saturating_add(extra);
        let wanted = length(self.size.unwrap_or_else(stack_list::default_size));
        let metadata = match self.allocator {
            None => stack_list::carve(wanted).ok_or(StackErrorKind::Memory)?,
            Some(mut allocator) => {
                let memory = allocator.get().allocate(wanted)?;
                if memory.usable_size() < length(self.size.unwrap_or(0)) {
                    // SAFETY: the memory is unused.
                    unsafe { allocator.get().release(memory) };
                    return Err(StackErrorKind::TooSmall.into());
                }
                // SAFETY: the allocator gave us the memory, which is long enough.
                unsafe { stack_list::adopt(memory, allocator) }
            }
        };
        // SAFETY: the stack is new, and its metadata begins with its header.
        let stack = unsafe { Stack::from_raw(metadata.cast()) };
        if self.track_high_water {
            high_water::paint(&stack);
        }
        Ok(stack)
    }
}

/// The innermost live stack that holds `address`.
pub(crate) fn locate(address: usize) -> Option<Bounds> {
    stack_list::find(|bounds| {
        (bounds.guard.addr().get()..bounds.header.addr().get()).contains(&address)
    })
}

/// The bytes left on the running stack, or `None` if that is not a fiber's or a coroutine's.
pub fn remaining() -> Option<usize> {
    let address = running_address();
    Some(address.saturating_sub(locate(address)?.limit.addr().get()))
}

/// The usable addresses of the running stack, or `None` as for [`remaining`].
pub fn bounds() -> Option<Range<*const u8>> {
    let stack = locate(running_address())?;
    Some(stack.limit.as_ptr().cast_const()..stack.header.as_ptr().cast_const().cast())
}

/// # Safety
///
/// None is needed: there is no cache, so this takes no stack.
#[inline(always)]
pub(crate) unsafe fn put_in_hot_slot(_: NonNull<Header>) -> bool {
    false
}

/// Nothing tells where the program's own stack lies, so callers take any stack but ours for it.
pub(crate) fn is_on_thread_stack(_: usize) -> Option<bool> {
    None
}

/// The guests of the stack of `address`, which has code on it. Only our own stacks have a list.
pub(crate) fn guests_at(address: usize) -> Option<NonNull<Guests>> {
    // SAFETY: there is code on this stack, so its header is live.
    Some(NonNull::from(&unsafe { locate(address)?.header.as_ref() }.guests))
}

pub(crate) use guests_at as known_guests_at;

/// No core has anything of its own to prepare.
pub(crate) fn prepare_thread() -> Result<(), StackError> {
    Ok(())
}

/// No core has a cache that a move could confuse.
pub(crate) fn expect_migration() {}
