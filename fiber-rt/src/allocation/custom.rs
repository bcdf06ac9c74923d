//! Makes a stack in the memory of a [`StackAllocator`], and gives that back.

use std::panic::{self, AssertUnwindSafe};

use super::class::Class;
use super::metadata::Owner;
use super::region::Region;
use super::registry::Registration;
use super::{Metadata, SMALL_VALUES, Stack, StackAllocator, StackMemory, prepare_thread};
use crate::system::{StackError, StackErrorKind, abort};

/// What a stack needs besides the size asked for: its header, alignment and first frame.
const OVERHEAD: usize = size_of::<Metadata>() + align_of::<Metadata>() + 128;

/// The smallest stack that is asked for or accepted. A drop or a panic needs some of it for the
/// unwinder.
const MIN_SIZE: usize = 16 * 1024;

/// What it takes to give a stack back to its allocator.
pub(super) struct CustomMemory {
    allocator: Box<dyn StackAllocator>,
    memory: StackMemory,
    registration: Registration,
    pub(super) segment_size: Option<usize>,
}

/// Asks for `wanted` bytes, and insists on `needed` bytes besides `value_size`.
#[cold]
pub(super) fn allocate(
    mut allocator: Box<dyn StackAllocator>,
    wanted: usize,
    needed: usize,
    value_size: usize,
) -> Result<Stack, StackError> {
    prepare_thread()?;
    let segment_size = allocator.segment_size();
    let memory = allocator
        .allocate(wanted.max(MIN_SIZE).saturating_add(SMALL_VALUES.max(value_size) + OVERHEAD))?;

    if memory.usable_size() < needed.saturating_add(value_size + OVERHEAD).max(MIN_SIZE) {
        // SAFETY: the memory is unused.
        unsafe { allocator.release(memory) };
        return Err(StackError::new(StackErrorKind::TooSmall));
    }
    let start = memory.region.cast::<u8>();
    let misalignment = (start.addr().get() + memory.region.len()) % align_of::<Metadata>();
    let region = Region::new(start, 1, memory.region.len() - misalignment, memory.guard_size);
    let owner = Box::new(CustomMemory {
        allocator,
        memory,
        registration: Registration::of_custom(region),
        segment_size,
    });
    // SAFETY: the allocator gave us the memory, which holds a header, as checked above.
    Ok(unsafe { Metadata::install(region.bounds(0), Class::UNCACHED, Owner::Custom(owner)) })
}

impl CustomMemory {
    /// # Safety
    ///
    /// The stack is no longer in use.
    pub(super) unsafe fn release(self) {
        let Self { mut allocator, memory, registration, .. } = self;
        drop(registration);
        // SAFETY: the memory came from this allocator.
        let release = AssertUnwindSafe(move || unsafe { allocator.release(memory) });
        // Unwinding from here would hit a fiber that has nothing to do with the allocator.
        panic::catch_unwind(release)
            .unwrap_or_else(|_| abort("a stack allocator panicked while releasing a stack"));
    }
}
