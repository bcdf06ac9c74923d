//! ThreadSanitizer's fibers, after `tsan_interface.h`, and its record of each one's calls.
//!
//! Every function is recorded at its entry and struck off at its exit, on whichever fiber is current
//! then. So the functions here that change either are always inlined.

use std::ffi::{c_uint, c_void};
use std::ptr::NonNull;

unsafe extern "C" {
    safe fn __tsan_get_current_fiber() -> Fiber;
    safe fn __tsan_create_fiber(flags: c_uint) -> Fiber;
    fn __tsan_destroy_fiber(fiber: Fiber);
    fn __tsan_switch_to_fiber(fiber: Fiber, flags: c_uint);
    fn __tsan_func_exit();
    /// Not in the header, but exported, and the only way to learn how many calls never returned.
    safe fn __tsan_testonly_shadow_stack_current_size() -> usize;
}

/// What the sanitizer takes for a thread.
#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub(crate) struct Fiber(NonNull<c_void>);

impl Fiber {
    pub(crate) fn current() -> Self {
        __tsan_get_current_fiber()
    }

    pub(crate) fn create() -> Self {
        __tsan_create_fiber(0)
    }

    /// # Safety
    ///
    /// It comes from [`create`](Self::create), is not current, and is not used again.
    pub(crate) unsafe fn destroy(self) {
        // SAFETY: as the caller promises.
        unsafe { __tsan_destroy_fiber(self) }
    }

    /// Makes this the current one. All that the last did happens before what it does.
    ///
    /// # Safety
    ///
    /// It is live, and current on no other thread.
    #[inline(always)]
    pub(crate) unsafe fn enter(self) {
        // SAFETY: as the caller promises.
        unsafe { __tsan_switch_to_fiber(self, 0) }
    }
}

/// # Safety
///
/// The current fiber's last recorded call never returns.
#[inline(always)]
pub(crate) unsafe fn pop_frame() {
    // SAFETY: as the caller promises.
    unsafe { __tsan_func_exit() }
}

/// # Safety
///
/// None of the current fiber's recorded calls returns.
#[inline(always)]
pub(crate) unsafe fn pop_all_frames() {
    while __tsan_testonly_shadow_stack_current_size() > 0 {
        // SAFETY: as the caller promises.
        unsafe { pop_frame() }
    }
}
