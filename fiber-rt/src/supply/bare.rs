//! The floor on bare metal: stacks in memory that the program gives, kept without a heap.

#[path = "bare/any_allocator.rs"]
mod any_allocator;
#[path = "bare/live.rs"]
mod live;
mod memory;
#[path = "bare/sanitizer.rs"]
pub(crate) mod sanitizer;

use std::mem;
use std::ops::Range;
use std::ptr::NonNull;

use any_allocator::AnyAllocator;
use live::Record;
pub use live::{check_canaries, provide};
pub use memory::{Preallocated, StackAllocator, StackMemory};
pub use sanitizer::{announce, confirm};

use crate::layout::{Bounds, Header};
use crate::machine::{Guests, running_address};
use crate::system::{StackError, StackErrorKind};

/// Holds an optimised first frame and the processor's own frame for an interrupt.
const LEAST_SIZE: usize = 256;

const PAINT: u8 = 0xf1;

/// How to get a stack.
#[derive(Default)]
#[allow(missing_debug_implementations)]
pub struct StackOptions {
    /// The least number of usable bytes.
    pub size: Option<usize>,
    /// Whether the frames get just `size` bytes.
    pub is_exact: bool,
    /// Where to get them, if not from the memory given to [`provide`].
    pub allocator: Option<AnyAllocator>,
    /// Whether [`high_water_mark`] is to work.
    pub track_high_water: bool,
    /// The size of the values that the body passes besides those of its switches.
    pub extra_payload: usize,
}

impl StackOptions {
    /// Sets `allocator`.
    pub fn take_from(&mut self, allocator: impl StackAllocator) {
        self.allocator = Some(AnyAllocator::new(allocator));
    }

    /// The bytes that the frames are to get, if that is to be exact.
    pub(crate) fn exact_size(&self) -> Option<usize> {
        self.size.filter(|_| self.is_exact).map(|size| size.max(LEAST_SIZE))
    }

    /// A stack with room for `payload` bytes below its header, besides the size asked for.
    pub(crate) fn allocate(self, payload: usize) -> Result<Stack, StackError> {
        let payload = payload + self.extra_payload;
        let length = |size: usize| size.max(LEAST_SIZE).saturating_add(payload + Record::OVERHEAD);
        let wanted = length(self.size.unwrap_or_else(live::default_size));
        let record = match self.allocator {
            None => live::carve(wanted).ok_or(StackErrorKind::Memory)?,
            Some(mut allocator) => {
                let memory = allocator.get().allocate(wanted)?;
                let usable = memory.region().len().saturating_sub(memory.guard_size());
                if usable < length(self.size.unwrap_or(0)) {
                    // SAFETY: the memory is unused.
                    unsafe { allocator.get().release(memory) };
                    return Err(StackErrorKind::TooSmall.into());
                }
                // SAFETY: the allocator gave us the memory, which is long enough.
                unsafe { live::adopt(memory, allocator) }
            }
        };
        let stack = Stack(record.cast());
        if self.track_high_water {
            let bounds = stack.header().bounds;
            // SAFETY: the stack is ours, and has no frames yet.
            unsafe {
                bounds.limit.write_bytes(PAINT, bounds.size());
                record.as_ref().painted.set(true);
            }
        }
        Ok(stack)
    }
}

/// Owns a stack on which nothing runs. Dropping it releases the stack.
pub(crate) struct Stack(NonNull<Header>);

impl Stack {
    pub(crate) fn header(&self) -> &Header {
        // SAFETY: the header lives as long as the stack.
        unsafe { self.0.as_ref() }
    }

    pub(crate) fn into_raw(self) -> NonNull<Header> {
        mem::ManuallyDrop::new(self).0
    }

    /// # Safety
    ///
    /// `header` comes from [`into_raw`](Self::into_raw). Nothing runs on the stack by the time that
    /// the result is dropped.
    pub(crate) unsafe fn from_raw(header: NonNull<Header>) -> Self {
        Self(header)
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        // SAFETY: the stack is ours and idle, and its header begins a record.
        unsafe { live::release(self.0.cast()) }
    }
}

/// The innermost live stack that holds `address`.
pub(crate) fn locate(address: usize) -> Option<Bounds> {
    live::find(|bounds| (bounds.guard.addr().get()..bounds.header.addr().get()).contains(&address))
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

/// The most bytes that the running stack has had in use, those of interrupt handlers included.
///
/// `None` unless the stack was made with `Builder::track_high_water`.
pub fn high_water_mark() -> Option<usize> {
    let stack = locate(running_address())?;
    // SAFETY: this stack is running, so its record is live. Each byte that is read lies below the
    // stack pointer, where no live object is.
    unsafe {
        stack.header.cast::<Record>().as_ref().painted.get().then_some(())?;
        let is_untouched = |&offset: &usize| stack.limit.add(offset).read_volatile() == PAINT;
        Some(stack.size() - (0..remaining()?).take_while(is_untouched).count())
    }
}

/// # Safety
///
/// None is needed: there is no cache, so this takes no stack.
#[inline(always)]
pub(crate) unsafe fn put_in_front(_: NonNull<Header>) -> bool {
    false
}

/// Any stack but ours counts as the thread's own.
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
