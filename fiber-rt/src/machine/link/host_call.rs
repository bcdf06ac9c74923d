//! What a link records about host calls: calls from a coroutine, the guest, whose frames lie on the
//! stack of its resumer, the host.
//!
//! The first host call after a resume adds the guest to a list that the host's stack keeps, and the
//! guest leaves that list before its resumer continues. A walk outward finds the call through it.
//!
//! The resumer's slots stay as they are, so unwinders, profilers and debuggers need not know of host
//! calls. The record is in the callee's slots, which are free while the guest has a resumer.
//!
//! | Slot | Holds, while the guest is listed |
//! |---|---|
//! | stack pointer | the caller's stack pointer with the bit [`ACTIVE`]; between calls, [`IDLE`] |
//! | spare | the address of the host's [`Guests`] |
//! | frame pointer | the next link in that list |

use std::cell::Cell;
use std::hint::assert_unchecked;
use std::ptr::{self, NonNull};
use std::sync::atomic::{Ordering, compiler_fence};

use super::{Context, Link, Slot};
use crate::machine::cold_path;

// No stack pointer has either of these bits set.
const ACTIVE: usize = 1;
const IDLE: usize = 2;

/// The links of the coroutines that make host calls on one stack, innermost first.
#[repr(transparent)]
pub(crate) struct Guests(Slot);

/// Where the frames of a host call end, and where those of its caller begin.
#[derive(Clone, Copy)]
pub(crate) struct HostCall {
    pub(crate) top: Context,
    pub(crate) caller: Context,
}

impl Guests {
    pub(crate) const fn new() -> Self {
        Self(Cell::new(ptr::null_mut()))
    }

    /// Empties the list of a stack whose frames are abandoned.
    pub(crate) fn clear(&self) {
        self.0.set(ptr::null_mut());
    }

    /// The call whose frames hold `address`, which is on this list's stack.
    pub(crate) fn call_at(&self, address: usize) -> Option<HostCall> {
        let mut next = self.0.get();
        // SAFETY: a listed guest has a resumer, so it cannot be abandoned, and it leaves the list
        // before it suspends or ends.
        while let Some(guest) = unsafe { next.cast::<Link>().as_ref() } {
            // SAFETY: as above.
            let top = unsafe { guest.resumer() };
            if guest.is_in_host_call() && address < top.address() {
                let caller = guest.callee_stack_pointer.get().wrapping_sub(ACTIVE);
                return Some(HostCall { top, caller: Context(NonNull::new(caller)?) });
            }
            next = guest.callee_frame_pointer.get();
        }
        None
    }
}

impl Link {
    #[inline(always)]
    fn is_listed(&self) -> bool {
        self.callee_stack_pointer.get().addr() & (ACTIVE | IDLE) != 0
    }

    #[inline(always)]
    pub(crate) fn is_in_host_call(&self) -> bool {
        self.callee_stack_pointer.get().addr() & ACTIVE != 0
    }

    /// Whether the guest is listed, and no host call is under way.
    #[inline(always)]
    pub(crate) fn is_ready_for_host_call(&self) -> bool {
        self.callee_stack_pointer.get().addr() == IDLE
    }

    /// Whether the resumer may be continued. During a host call it would overwrite that call's frames.
    #[inline(always)]
    pub(crate) fn can_suspend(&self) -> bool {
        self.has_resumer() && !self.is_in_host_call()
    }

    /// Must precede each switch to the resumer, and returns [`can_suspend`](Self::can_suspend). If
    /// that holds, the guest is no longer listed.
    #[inline(always)]
    #[must_use]
    pub(crate) fn prepare_to_suspend(&self) -> bool {
        if self.has_resumer() && !self.is_listed() {
            return true;
        }
        cold_path();
        // Keeps the compiler from loading on the hot path what only this one needs.
        compiler_fence(Ordering::SeqCst);
        if !self.is_ready_for_host_call() {
            return false;
        }
        // SAFETY: `join_host` wrote the slot. The resumer is suspended on the list's stack, which is
        // therefore live, and any guest further in has left before this one could run.
        unsafe { &*self.callee_spare.get().cast::<Guests>() }
            .0
            .set(self.callee_frame_pointer.get());
        self.callee_stack_pointer.set(ptr::null_mut());
        true
    }

    /// Lets the compiler drop a later [`prepare_to_suspend`](Self::prepare_to_suspend).
    ///
    /// # Safety
    ///
    /// The coroutine has made no host call since it was resumed.
    #[inline(always)]
    pub(crate) unsafe fn assume_just_resumed(&self) {
        // SAFETY: as the caller promises. If the two were joined by `&&`, the compiler would forget
        // the second.
        unsafe {
            assert_unchecked(self.has_resumer());
            assert_unchecked(!self.is_listed());
        }
    }

    /// Adds the guest to the list of its resumer's stack. Another library's stack has none.
    ///
    /// # Safety
    ///
    /// The guest has a resumer and is not listed. The list lasts as long as the resumer's stack.
    #[inline]
    pub(crate) unsafe fn join_host(&self, list: Option<NonNull<Guests>>) {
        // Without a list, the guest writes to a slot of its own that nothing else reads then.
        let list = list.unwrap_or(NonNull::from(&self.callee_frame_pointer).cast());
        // SAFETY: the list is live, as the caller promises.
        let first = &unsafe { list.as_ref() }.0;
        self.callee_frame_pointer.set(first.get());
        self.callee_spare.set(list.as_ptr().cast());
        // A caught overflow may end the guest at any instruction, and then calls `prepare_to_suspend`.
        compiler_fence(Ordering::Release);
        self.callee_stack_pointer.set(ptr::without_provenance_mut(IDLE));
        compiler_fence(Ordering::Release);
        first.set(ptr::from_ref(self).cast_mut().cast());
    }

    /// Runs `call`, which does not unwind, as a host call from `caller`.
    ///
    /// # Safety
    ///
    /// [`is_ready_for_host_call`](Self::is_ready_for_host_call) holds, and the resumer's stack is
    /// running.
    #[inline(always)]
    pub(crate) unsafe fn during_host_call<R>(
        &self,
        caller: Context,
        call: impl FnOnce() -> R,
    ) -> R {
        self.callee_stack_pointer.set(caller.0.as_ptr().wrapping_add(ACTIVE));
        let result = call();
        self.callee_stack_pointer.set(ptr::without_provenance_mut(IDLE));
        result
    }
}
