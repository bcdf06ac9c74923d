//! The allocators that the papers name.

use std::alloc::{self, Layout};
use std::ptr::NonNull;

use super::{StackAllocator, StackMemory, cache, headroom};
use crate::system::{self, StackError, StackErrorKind};

/// A guarded stack in a mapping of its own: P0099R1's `protected_fixedsize`.
///
/// Unlike the default allocator it rounds the size only to a page, and unmaps the stack at once.
/// That costs system calls for each fiber.
///
/// ```
/// use fiber_context::{Builder, stack};
///
/// let builder = Builder::new().allocator(stack::ProtectedFixedSize::new()).stack_size(100_000);
/// let mut probe = builder.generator(|y| y.suspend(stack::remaining().unwrap()))?;
/// assert!(probe.next().unwrap() < 128 * 1024);
/// # Ok::<(), stack::StackError>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[doc(alias = "protected_fixedsize")]
pub struct ProtectedFixedSize(());

impl ProtectedFixedSize {
    /// The allocator.
    pub fn new() -> Self {
        Self(())
    }
}

// SAFETY: each stack is a fresh mapping, with a guard of at least a page.
unsafe impl StackAllocator for ProtectedFixedSize {
    fn allocate(&mut self, size: usize) -> Result<StackMemory, StackError> {
        let map = || {
            headroom::admit_guards(1)?;
            headroom::admit_bytes(size)?;
            system::map_guarded(size)
        };
        let (mapping, guard) = map().or_else(|_| {
            cache::trim_every_arena();
            map()
        })?;
        headroom::record_mapped(mapping.len(), 1);
        Ok(StackMemory::new(mapping, guard))
    }

    unsafe fn release(&mut self, memory: StackMemory) {
        headroom::record_unmapped(memory.region().len(), 1);
        // SAFETY: this is the whole mapping, no longer in use.
        unsafe { system::unmap_guarded(memory.region()) }
    }
}

/// A guarded stack that is meant to grow, by segments of a chosen size: P0099R1's `segmented`.
///
/// The builder's stack size is that of the first segment. Growth happens at
/// [`with_room`](crate::stack::with_room) and `#[grow_stack]`, since rustc has no check of its own.
/// Stacks of other allocators grow there too, by 1 MiB.
///
/// ```
/// use fiber_context::{Builder, stack};
///
/// let builder = Builder::new().allocator(stack::Segmented::new(128 * 1024)).stack_size(32 * 1024);
/// let room = || stack::with_room(50_000, stack::remaining);
/// let mut probe = builder.generator(move |y| y.suspend(room()))?;
/// assert!((100_000..200_000).contains(&probe.next().unwrap().unwrap()));
/// # Ok::<(), stack::StackError>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Segmented {
    segment_size: usize,
}

impl Segmented {
    /// An allocator whose stacks grow by at least `segment_size` bytes at a time.
    pub fn new(segment_size: usize) -> Self {
        Self { segment_size }
    }
}

// SAFETY: the memory is that of `ProtectedFixedSize`.
unsafe impl StackAllocator for Segmented {
    fn allocate(&mut self, size: usize) -> Result<StackMemory, StackError> {
        ProtectedFixedSize::new().allocate(size)
    }

    unsafe fn release(&mut self, memory: StackMemory) {
        // SAFETY: it came from there, and that allocator has no state.
        unsafe { ProtectedFixedSize::new().release(memory) }
    }

    fn segment_size(&self) -> Option<usize> {
        Some(self.segment_size)
    }
}

/// An unguarded stack from the global allocator: P0099R1's `fixedsize`.
///
/// ```
/// use fiber_context::{Builder, stack};
///
/// // SAFETY: the body needs far less than the default 256 KiB.
/// let builder = Builder::new().allocator(unsafe { stack::FixedSize::new() });
/// assert!(builder.generator(|y| y.suspend(1))?.eq([1]));
/// # Ok::<(), stack::StackError>(())
/// ```
#[derive(Debug)]
#[doc(alias = "fixedsize")]
pub struct FixedSize(());

impl FixedSize {
    /// The allocator.
    ///
    /// # Safety
    ///
    /// The stack must never overflow, which would corrupt the heap. Count injected functions,
    /// signal handlers, the panic hook and the unwinder too.
    pub unsafe fn new() -> Self {
        Self(())
    }
}

// SAFETY: each stack is a fresh allocation, and `new` is unsafe because it has no guard.
unsafe impl StackAllocator for FixedSize {
    fn allocate(&mut self, size: usize) -> Result<StackMemory, StackError> {
        let layout = Layout::array::<u8>(size.max(1)).map_err(|_| StackErrorKind::AddressSpace)?;
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(layout) }).ok_or(StackErrorKind::Memory)?;
        Ok(StackMemory::new(NonNull::slice_from_raw_parts(start, layout.size()), 0))
    }

    unsafe fn release(&mut self, memory: StackMemory) {
        let region = memory.region();
        // SAFETY: this is the allocation and the layout of `allocate`.
        unsafe {
            alloc::dealloc(
                region.as_ptr().cast(),
                Layout::from_size_align_unchecked(region.len(), 1),
            )
        }
    }
}
