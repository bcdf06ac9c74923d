//! The link: where a coroutine (the callee) and its resumer save their registers.
//!
//! One of the two is always suspended, and the `state` word says which. The link lies at a fixed place
//! in the coroutine's header, so neither side has to store a handle to the other, and a backtrace can
//! find the resumer. `spare` is the one register besides the frame pointer that a switch saves.

use std::cell::Cell;
use std::mem::offset_of;
use std::ptr::{self, NonNull};
use std::sync::atomic::{Ordering, compiler_fence};

use super::{Context, Departure, Word, arch};

mod host_call;

pub(crate) use host_call::{Guests, HostCall};

type Slot = Cell<*mut u8>;

/// `fiber-asm-templates` has the diagram.
#[repr(C)]
pub(crate) struct Link {
    resumer_frame_pointer: Slot,
    /// Where the suspended side continues: odd for the resumer, even for the coroutine.
    state: Slot,
    resumer_spare: Slot,
    resumer_address: Slot,
    callee_frame_pointer: Slot,
    callee_spare: Slot,
    resumer_stack_pointer: Slot,
    callee_stack_pointer: Slot,
}

const _: () = assert!(
    offset_of!(Link, resumer_frame_pointer) == arch::RESUMER_FRAME_POINTER as usize
        && offset_of!(Link, state) == arch::STATE as usize
        && offset_of!(Link, resumer_spare) == arch::RESUMER_SPARE as usize
        && offset_of!(Link, resumer_address) == arch::RESUMER_ADDRESS as usize
        && offset_of!(Link, callee_frame_pointer) == arch::CALLEE_FRAME_POINTER as usize
        && offset_of!(Link, callee_spare) == arch::CALLEE_SPARE as usize
        && offset_of!(Link, resumer_stack_pointer) == arch::RESUMER_STACK_POINTER as usize
        && offset_of!(Link, callee_stack_pointer) == arch::CALLEE_STACK_POINTER as usize
);

impl Link {
    pub(crate) const fn new() -> Self {
        // SAFETY: every field is a raw pointer.
        unsafe { std::mem::zeroed() }
    }

    /// Makes backtraces end here, as they should at the base of a fiber.
    #[inline(always)]
    pub(crate) fn terminate_backtraces(&self) {
        self.resumer_frame_pointer.set(ptr::null_mut());
        self.state.set(ptr::null_mut());
    }

    /// Makes the first resume call `entry` with the stack pointer at `context`.
    #[inline(always)]
    pub(crate) fn set_entry(&self, entry: *const (), context: Context) {
        let link = ptr::from_ref(self).cast::<u8>().cast_mut();
        self.callee_frame_pointer.set(link.wrapping_offset(arch::FRAME_POINTER_BIAS));
        self.callee_spare.set(entry.cast_mut().cast());
        self.callee_stack_pointer.set(context.0.as_ptr());
        self.state.set(first_state());
    }

    /// Whether there is a resumer to go back to.
    #[inline(always)]
    pub(crate) fn has_resumer(&self) -> bool {
        self.state.get().addr() & 1 == 1
    }

    /// Whether the next resume is the first since [`set_entry`](Self::set_entry).
    #[inline]
    pub(crate) fn is_unstarted(&self) -> bool {
        self.state.get() == first_state()
    }

    /// The stack pointer of the latest resumer.
    ///
    /// # Safety
    ///
    /// There has been one.
    #[inline(always)]
    pub(crate) unsafe fn resumer(&self) -> Context {
        // SAFETY: a resume wrote the slot.
        Context(unsafe { NonNull::new_unchecked(self.resumer_stack_pointer.get()) })
    }

    /// The stack pointer with which the coroutine was last suspended.
    ///
    /// # Safety
    ///
    /// [`set_entry`](Self::set_entry) was called, and there is no resumer.
    #[inline(always)]
    pub(crate) unsafe fn callee(&self) -> Context {
        // SAFETY: that or a suspension wrote the slot.
        Context(unsafe { NonNull::new_unchecked(self.callee_stack_pointer.get()) })
    }

    /// The operands that continue the suspended side.
    #[inline(always)]
    pub(crate) fn departure(&self, [data, hook]: [Word; 2]) -> Departure {
        Departure {
            to: self.state.get(),
            data,
            from: ptr::from_ref(self).cast::<u8>().cast_mut(),
            hook,
            slot: ptr::null_mut(),
        }
    }

    /// Gives this link's resumer to `next`, and takes the coroutine of `next` in its place: what
    /// suspends here continues that one.
    #[inline(always)]
    pub(crate) fn hand_resumer_to(&self, next: &Self) {
        next.resumer_frame_pointer.set(self.resumer_frame_pointer.get());
        next.resumer_spare.set(self.resumer_spare.get());
        next.resumer_stack_pointer.set(self.resumer_stack_pointer.get());
        if arch::KEEPS_RESUMER_ADDRESS {
            next.resumer_address.set(self.resumer_address.replace(ptr::null_mut()));
        }
        self.state.swap(&next.state);
        // A profiler's signal must see the even state before the slots stop being the resumer's.
        compiler_fence(Ordering::Release);
        self.resumer_frame_pointer.set(next.callee_frame_pointer.get());
        self.resumer_spare.set(next.callee_spare.get());
        self.resumer_stack_pointer.set(next.callee_stack_pointer.get());
    }
}

/// Even, though the address of a Thumb function is odd.
#[inline(always)]
fn first_state() -> *mut u8 {
    let trampoline = arch::coroutine_base as *mut u8;
    if cfg!(target_arch = "arm") { trampoline.map_addr(|address| address & !1) } else { trampoline }
}
