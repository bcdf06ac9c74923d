//! The functions in `c/`.

use std::ffi::{c_int, c_void};

type Callback = extern "C" fn(*mut c_void);

mod raw {
    use super::{Callback, c_int, c_void};

    #[cfg(windows)]
    pub(super) use crate::windows::count_clobbered;

    unsafe extern "C" {
        #[cfg(unix)]
        pub(super) fn count_clobbered(
            seed: u64,
            callback: Callback,
            argument: *mut c_void,
        ) -> c_int;
        pub(super) fn format_doubles(
            buffer: *mut u8,
            size: usize,
            first: f64,
            second: f64,
        ) -> c_int;
        pub(super) safe fn rounds_upward() -> c_int;
        pub(super) fn keeps_rounding_upward(callback: Callback, argument: *mut c_void) -> c_int;
        #[cfg(unix)]
        pub(super) fn on_c_thread(callback: Callback, argument: *mut c_void);
    }
}

#[cfg(unix)]
unsafe extern "C" {
    /// Installs a fault handler that prints "the earlier handler ran" and aborts.
    pub safe fn install_fault_handler();
    /// Writes to an unmapped address.
    pub safe fn fault();
}

#[cfg(target_os = "linux")]
unsafe extern "C" {
    /// Makes `MADV_GUARD_INSTALL` do nothing and give `error`. Returns 1 if that worked.
    pub safe fn fake_guard_advice(error: c_int) -> c_int;
    /// Makes any system call but `write` and `exit_group` fatal. Returns 1 if that worked.
    pub safe fn forbid_system_calls() -> c_int;
    /// Makes the kernel report a shadow stack. Returns 1 if that worked.
    #[cfg(target_arch = "x86_64")]
    pub safe fn fake_shadow_stack() -> c_int;
}

/// Gives `call` a C callback and its argument, which stand for `action` until `call` returns.
fn with_callback<F: FnOnce(), R>(action: F, call: impl FnOnce(Callback, *mut c_void) -> R) -> R {
    extern "C" fn run<F: FnOnce()>(action: *mut c_void) {
        // SAFETY: this is the pointer made below, and its target is still there.
        unsafe { &mut *action.cast::<Option<F>>() }.take().expect("one call")();
    }
    let mut action = Some(action);
    call(run::<F>, (&raw mut action).cast())
}

/// How many callee-saved registers `action` changes, after they were filled from `seed`.
pub fn count_clobbered(seed: u64, action: impl FnOnce()) -> c_int {
    // SAFETY: the function only calls the callback, once.
    with_callback(action, |callback, argument| unsafe {
        raw::count_clobbered(seed, callback, argument)
    })
}

/// Formats two doubles with `snprintf`.
pub fn format_doubles(first: f64, second: f64) -> String {
    let mut buffer = [0; 64];
    // SAFETY: the size is the buffer's.
    let length = unsafe { raw::format_doubles(buffer.as_mut_ptr(), buffer.len(), first, second) };
    String::from_utf8_lossy(&buffer[..length as usize]).into()
}

/// Whether the rounding mode is upward.
pub fn rounds_upward() -> bool {
    raw::rounds_upward() != 0
}

/// Calls `action` with upward rounding, and says whether that holds afterwards.
///
/// # Safety
///
/// No Rust code computes with floats under that mode.
pub unsafe fn keeps_rounding_upward(action: impl FnOnce()) -> bool {
    // SAFETY: the function only calls the callback, once, and restores the mode.
    with_callback(
        action,
        |callback, argument| unsafe { raw::keeps_rounding_upward(callback, argument) } != 0,
    )
}

/// Runs `action` on a thread from `pthread_create`, and waits for it.
#[cfg(unix)]
pub fn on_c_thread(action: impl FnOnce() + Send) {
    // SAFETY: the function joins the thread before it returns.
    with_callback(action, |callback, argument| unsafe { raw::on_c_thread(callback, argument) });
}
