//! The floating-point control state, which a plain switch leaves alone.

use std::panic::{self, AssertUnwindSafe};

use crate::machine;

/// Runs `switch` with the default floating-point control state, and restores the caller's when it
/// returns or unwinds.
///
/// Rust code assumes the default rounding mode and exception masks, so a plain switch does not pay
/// for saving them. Wrap the switch in this where it is reached from C code that has changed them,
/// or where it leads to a fiber that may leave them changed. It works for every kind of switch.
///
/// ```
/// use fiber_context::{Generator, preserve_float_control};
///
/// let mut thirds = Generator::new(|y| preserve_float_control(|| y.suspend(1.0 / 3.0)));
/// assert_eq!(thirds.next(), Some(1.0 / 3.0));
/// ```
#[inline]
#[doc(alias = "preserve_fpu")]
pub fn preserve_float_control<R>(switch: impl FnOnce() -> R) -> R {
    struct Restore(u64);

    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            // SAFETY: the caller ran with this state before.
            unsafe { machine::set_float_control(self.0) }
        }
    }

    let restore = Restore(machine::float_control());
    // SAFETY: this is the state that Rust code assumes.
    unsafe { machine::set_float_control(machine::INITIAL_FLOAT_CONTROL) };
    if !cfg!(target_env = "msvc") {
        return switch();
    }
    // With MSVC, a catch restores the state that the throw had, whatever destructors have set
    // since. So catch here, restore, and throw again.
    let result = panic::catch_unwind(AssertUnwindSafe(switch));
    drop(restore);
    result.unwrap_or_else(|payload| panic::resume_unwind(payload))
}
