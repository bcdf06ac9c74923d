//! What a link records about a host call: a call from a coroutine, the guest, whose frames lie on
//! the stack of its resumer, the host.
//!
//! The resumer's slots stay as they are, so unwinders, profilers and debuggers need not know of host
//! calls. The record is in the callee's slots, which are free while the guest has a resumer. Each
//! suspension overwrites them, so a record never outlives the resumer that it describes.
//!
//! | Slot | Holds |
//! |---|---|
//! | stack pointer | the caller's stack pointer with the bit [`ACTIVE`]; between calls, [`IDLE`] |
//! | spare | the address of the host's [`HostCalls`] |
//! | frame pointer | the next link in that list |

use std::cell::Cell;
use std::hint::assert_unchecked;
use std::ptr::{self, NonNull};

use super::{Context, Link, Slot};

// No stack pointer has either of these bits set.
const ACTIVE: usize = 1;
const IDLE: usize = 2;

/// The host calls whose frames lie on one stack: a list of their guests' links, innermost first.
#[repr(transparent)]
pub(crate) struct HostCalls(Slot);

/// Where the frames of a host call end, and where those of its caller begin.
#[derive(Clone, Copy)]
pub(crate) struct HostCall {
    pub(crate) top: Context,
    pub(crate) caller: Context,
}

impl HostCalls {
    pub(crate) const fn new() -> Self {
        Self(Cell::new(ptr::null_mut()))
    }

    /// Empties the list of a stack whose frames are abandoned.
    pub(crate) fn clear(&self) {
        self.0.set(ptr::null_mut());
    }

    /// The call whose frames hold `address`, which is on this list's stack.
    pub(crate) fn containing(&self, address: usize) -> Option<HostCall> {
        let mut next = self.0.get();
        // SAFETY: a link is listed only during its host call. Until that ends the guest has a
        // resumer, and can neither end nor be abandoned.
        while let Some(guest) = unsafe { next.cast::<Link>().as_ref() } {
            // SAFETY: as above.
            let top = unsafe { guest.resumer() };
            if address < top.address() {
                let caller = guest.callee_stack_pointer.get().map_addr(|bits| bits & !ACTIVE);
                return Some(HostCall { top, caller: Context(NonNull::new(caller)?) });
            }
            next = guest.callee_frame_pointer.get();
        }
        None
    }
}

impl Link {
    #[inline(always)]
    pub(crate) fn is_in_host_call(&self) -> bool {
        self.callee_stack_pointer.get().addr() & ACTIVE != 0
    }

    /// Whether the resumer may be continued. During a host call it would overwrite that call's frames.
    #[inline(always)]
    pub(crate) fn can_suspend(&self) -> bool {
        self.has_resumer() && !self.is_in_host_call()
    }

    /// Lets the compiler drop a later test of [`can_suspend`](Self::can_suspend).
    ///
    /// # Safety
    ///
    /// That holds.
    #[inline(always)]
    pub(crate) unsafe fn assume_can_suspend(&self) {
        // SAFETY: as the caller promises. Joined by `&&`, the second fact would be lost.
        unsafe {
            assert_unchecked(self.has_resumer());
            assert_unchecked(!self.is_in_host_call());
        }
    }

    /// Whether [`set_host`](Self::set_host) was called since the last resume, and no host call is
    /// under way.
    #[inline(always)]
    pub(crate) fn is_ready_for_host_call(&self) -> bool {
        self.callee_stack_pointer.get().addr() == IDLE
    }

    /// Records the list of the resumer's stack. Another library's stack has none.
    ///
    /// # Safety
    ///
    /// [`can_suspend`](Self::can_suspend) holds, and the list lasts as long as the resumer's stack.
    #[inline]
    pub(crate) unsafe fn set_host(&self, list: Option<NonNull<HostCalls>>) {
        // Without a list, the calls write to a slot that nothing else reads then.
        let list = list.unwrap_or(NonNull::from(&self.callee_frame_pointer).cast());
        // SAFETY: the list is live, as the caller promises.
        self.callee_frame_pointer.set(unsafe { list.as_ref() }.0.get());
        self.callee_spare.set(list.as_ptr().cast());
        self.callee_stack_pointer.set(ptr::without_provenance_mut(IDLE));
    }

    /// # Safety
    ///
    /// [`is_ready_for_host_call`](Self::is_ready_for_host_call) holds. Unless the host's frames are
    /// abandoned, [`end_host_call`](Self::end_host_call) follows.
    #[inline(always)]
    pub(crate) unsafe fn begin_host_call(&self, caller: Context) {
        self.callee_stack_pointer.set(caller.0.as_ptr().wrapping_add(ACTIVE));
        // SAFETY: `set_host` wrote the slot.
        unsafe { self.host_calls() }.0.set(ptr::from_ref(self).cast_mut().cast());
    }

    /// # Safety
    ///
    /// The guest is in a host call, which is the innermost on the host's stack.
    #[inline(always)]
    pub(crate) unsafe fn end_host_call(&self) {
        // SAFETY: `set_host` wrote the slot, and no suspension has come since.
        unsafe { self.host_calls() }.0.set(self.callee_frame_pointer.get());
        self.callee_stack_pointer.set(ptr::without_provenance_mut(IDLE));
    }

    /// # Safety
    ///
    /// [`set_host`](Self::set_host) was called since the last resume.
    #[inline(always)]
    unsafe fn host_calls(&self) -> &HostCalls {
        // SAFETY: the resumer is suspended on the list's stack, which is therefore live.
        unsafe { &*self.callee_spare.get().cast() }
    }
}
