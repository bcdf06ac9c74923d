//! The record at the top of every stack.

use std::cell::Cell;
use std::ptr::{self, NonNull};

use super::allocator::Lease;
use super::pool::Class;
use crate::arch;
use crate::succession::Successor;
use crate::switch::Context;
use crate::tools::{asan, valgrind};

/// The trampolines know the first two fields, and `tools/fibers.py` the first three.
#[repr(C, align(16))]
pub(crate) struct Header {
    /// With the next field, the frame record at which walks by frame pointer leave the stack.
    pub(crate) link: Link,
    return_address: Cell<*const u8>,
    pub(crate) role: Cell<Role>,
    /// Where the stack goes in a thread's cache.
    pub(super) shelf: Class,
    pub(super) painted: Cell<bool>,
    pub(super) next_on_shelf: Cell<Option<NonNull<Header>>>,
    pub(crate) successor: Cell<Option<Successor>>,
    pub(crate) bounds: Bounds,
    /// The size of the segments that continue this stack, if not the default.
    pub(super) segment_size: Cell<Option<usize>>,
    /// `None` for a stack of the pool.
    lease: Option<Box<Lease>>,
    valgrind: valgrind::StackId,
    pub(crate) sanitizer: Cell<asan::Suspension>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Role {
    /// Zero, as in memory that went back to the system.
    Idle = 0,
    Fiber = 1,
    /// A segment is one too.
    Coroutine = 2,
}

/// Where the parts of one stack lie.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub(crate) guard: NonNull<u8>,
    pub(crate) limit: NonNull<u8>,
    pub(crate) header: NonNull<Header>,
}

impl Bounds {
    /// The bytes between the guard and the header.
    pub(crate) fn size(&self) -> usize {
        self.header.addr().get() - self.limit.addr().get()
    }
}

impl Header {
    /// Turns memory into a stack.
    ///
    /// # Safety
    ///
    /// The caller owns the memory from the limit to the end of the header.
    pub(super) unsafe fn install(
        bounds: Bounds,
        shelf: Class,
        lease: Option<Box<Lease>>,
    ) -> super::Stack {
        // SAFETY: as the caller promises.
        unsafe {
            let valgrind = hand_to_tools(bounds);
            bounds.header.write(Self {
                link: Link(Cell::new(ptr::null_mut())),
                return_address: Cell::new(ptr::null()),
                role: Cell::new(Role::Idle),
                shelf,
                painted: Cell::new(false),
                next_on_shelf: Cell::new(None),
                successor: Cell::new(None),
                bounds,
                segment_size: Cell::new(lease.as_ref().and_then(|lease| lease.segment_size)),
                lease,
                valgrind,
                sanitizer: Cell::new(asan::NEW_STACK),
            });
            super::Stack::from_raw(bounds.header)
        }
    }

    /// Turns a stack back into plain memory.
    ///
    /// # Safety
    ///
    /// The caller owns the stack, and does not use its header again.
    pub(super) unsafe fn retire(header: NonNull<Self>) -> (Bounds, Option<Box<Lease>>) {
        // SAFETY: as the caller promises.
        unsafe {
            let Self { bounds, lease, valgrind, .. } = header.read();
            valgrind::deregister(valgrind);
            forget_frames(bounds);
            (bounds, lease)
        }
    }

    #[inline(always)]
    pub(crate) fn has_successor(&self) -> bool {
        // SAFETY: nothing else touches the cell while this reference lives.
        unsafe { &*self.successor.as_ptr() }.is_some()
    }
}

/// # Safety
///
/// As for [`forget_frames`].
unsafe fn hand_to_tools(bounds: Bounds) -> valgrind::StackId {
    // SAFETY: as the caller promises.
    unsafe { forget_frames(bounds) };
    valgrind::register(bounds.limit, bounds.size() + size_of::<Header>())
}

/// Clears what memory checkers remember of frames that were here.
///
/// # Safety
///
/// The caller owns the memory.
unsafe fn forget_frames(bounds: Bounds) {
    valgrind::make_writable(bounds.limit, bounds.size());
    // SAFETY: as the caller promises.
    unsafe { asan::unpoison(bounds.limit, bounds.size() + size_of::<Header>()) };
}

/// The context of a running coroutine's resumer, in the form of a frame pointer; otherwise null.
#[repr(transparent)]
pub(crate) struct Link(Cell<*mut u8>);

impl Link {
    const OFFSET: isize = arch::FRAME_POINTER + arch::FRAME_POINTER_BIAS;

    #[inline(always)]
    pub(crate) fn set(&self, resumer: Context) {
        // SAFETY: the frame record lies within the resumer's stack, which is not at address zero.
        // Saying so lets the compiler drop the test in `get` within a loop.
        self.0.set(unsafe { resumer.0.byte_offset(Self::OFFSET) }.as_ptr());
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> Option<Context> {
        // SAFETY: this undoes the offset of `set`.
        NonNull::new(self.0.get())
            .map(|record| Context(unsafe { record.byte_offset(-Self::OFFSET) }))
    }

    #[inline(always)]
    pub(crate) fn take(&self) -> Option<Context> {
        let resumer = self.get();
        self.0.set(ptr::null_mut());
        resumer
    }
}
