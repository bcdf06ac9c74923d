//! How an allocator hands over a stack's memory. Bare metal shares this file.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use crate::system::{StackError, StackErrorKind};

/// A source of memory for one stack, given to `Builder::allocator`.
///
/// ```
/// use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
/// use fiber_context::Builder;
/// use fiber_context::stack::{ProtectedFixedSize, StackAllocator, StackError, StackMemory};
///
/// static LIVE: AtomicUsize = AtomicUsize::new(0);
///
/// struct Counted(ProtectedFixedSize);
///
/// // SAFETY: the memory is that of another allocator.
/// unsafe impl StackAllocator for Counted {
///     fn allocate(&mut self, size: usize) -> Result<StackMemory, StackError> {
///         self.0.allocate(size).inspect(|_| _ = LIVE.fetch_add(1, Relaxed))
///     }
///
///     unsafe fn release(&mut self, memory: StackMemory) {
///         LIVE.fetch_sub(1, Relaxed);
///         // SAFETY: it came from there.
///         unsafe { self.0.release(memory) }
///     }
/// }
///
/// let builder = Builder::new().allocator(Counted(ProtectedFixedSize::new()));
/// let live = builder.generator(|y| y.suspend(LIVE.load(Relaxed)))?;
/// assert!(live.eq([1]));
/// assert_eq!(LIVE.load(Relaxed), 0);
/// # Ok::<(), StackError>(())
/// ```
///
/// # Safety
///
/// - The memory from `allocate`, past its guard, is readable, writable and used by nothing else
///   until `release`, even if that never comes.
/// - Every access to its guard faults. If the guard is shorter than a page, no fiber may overflow
///   the stack, and the code that vouches for this must be `unsafe`.
/// - On bare metal, that code also vouches for the rules on interrupts of `stack::provide`.
pub unsafe trait StackAllocator: Send + 'static {
    /// Provides `size` bytes or more, not counting the guard. Less is accepted, down to 16 KiB, if
    /// the builder was given no stack size.
    ///
    /// # Errors
    ///
    /// The builder passes the error on.
    fn allocate(&mut self, size: usize) -> Result<StackMemory, StackError>;

    /// The release hook. Runs on another stack when the fiber has ended. A panic here aborts.
    ///
    /// # Safety
    ///
    /// `memory` came from this allocator's `allocate`, and is no longer in use.
    unsafe fn release(&mut self, memory: StackMemory);

    /// The size of the segments on which `with_room` continues the stack.
    /// `None` means 1 MiB.
    fn segment_size(&self) -> Option<usize> {
        None
    }
}

/// The memory of one stack, as a [`StackAllocator`] describes it.
///
/// ```
/// use fiber_context::stack::{ProtectedFixedSize, StackAllocator};
///
/// let mut allocator = ProtectedFixedSize::new();
/// let memory = allocator.allocate(100_000)?;
/// assert!(memory.region().len() - memory.guard_size() >= 100_000);
/// // SAFETY: it came from this allocator, and nothing uses it.
/// unsafe { allocator.release(memory) };
/// # Ok::<(), fiber_context::stack::StackError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StackMemory {
    pub(super) region: NonNull<[u8]>,
    pub(super) guard_size: usize,
}

impl StackMemory {
    /// Describes `region`, whose lowest `guard_size` bytes are the guard. Any alignment will do.
    pub fn new(region: NonNull<[u8]>, guard_size: usize) -> Self {
        Self { region, guard_size }
    }

    /// All of the memory, guard included.
    pub fn region(&self) -> NonNull<[u8]> {
        self.region
    }

    /// The length of the guard.
    pub fn guard_size(&self) -> usize {
        self.guard_size
    }

    pub(super) fn usable_size(&self) -> usize {
        self.region.len().saturating_sub(self.guard_size)
    }
}

/// An unguarded stack in the caller's memory, as in P0876R12.
///
/// ```
/// use std::{mem::MaybeUninit, ptr::NonNull};
/// use fiber_context::{Builder, stack};
///
/// let mut memory = [MaybeUninit::uninit(); 64 * 1024];
/// // SAFETY: the generator ends in the next statement, and needs far less than 64 KiB.
/// let allocator = unsafe { stack::Preallocated::new(NonNull::from(&mut memory[..])) };
/// assert!(Builder::new().allocator(allocator).generator(|y| y.suspend(1))?.eq([1]));
/// # Ok::<(), stack::StackError>(())
/// ```
#[derive(Debug)]
pub struct Preallocated(Option<StackMemory>);

// SAFETY: it has the only access to plain memory.
unsafe impl Send for Preallocated {}

impl Preallocated {
    /// An allocator that hands out `memory`, which must be 16 KiB or more, or on bare metal
    /// 512 bytes.
    ///
    /// # Safety
    ///
    /// - `memory` is valid for reads and writes, and used by nothing else, until the fiber has
    ///   ended. If the fiber is forgotten, that is for good.
    /// - The stack never overflows. Count injected functions, the handlers of signals or
    ///   interrupts, the panic hook and the unwinder too.
    /// - On bare metal, the fiber keeps the rules on interrupts of `stack::provide`.
    pub unsafe fn new(memory: NonNull<[MaybeUninit<u8>]>) -> Self {
        Self(Some(StackMemory::new(NonNull::slice_from_raw_parts(memory.cast(), memory.len()), 0)))
    }
}

// SAFETY: the caller of `new` vouches for the memory, which is handed out once at a time.
unsafe impl StackAllocator for Preallocated {
    fn allocate(&mut self, _: usize) -> Result<StackMemory, StackError> {
        Ok(self.0.take().ok_or(StackErrorKind::Memory)?)
    }

    unsafe fn release(&mut self, memory: StackMemory) {
        self.0 = Some(memory);
    }
}
