//! What travels in the registers of a call on another stack.

use super::{Context, Link, Word};

/// Gives a function the ABI of a [`CallOnStack`].
///
/// None of these functions unwinds. But plain `"C"` would mark their calls as aborting in the unwind
/// tables, like those of a running destructor. Bare metal has no tables, and there a call of a
/// `"C-unwind"` function would need a personality routine, which no library supplies.
macro_rules! stack_call_abi {
    ($(#[$attribute:meta])* unsafe fn $($rest:tt)*) => {
        #[cfg(not(target_os = "none"))]
        $(#[$attribute])*
        unsafe extern "C-unwind" fn $($rest)*

        #[cfg(target_os = "none")]
        $(#[$attribute])*
        unsafe extern "C" fn $($rest)*
    };
}
pub(crate) use stack_call_abi;

/// A function to call on another stack. It is a type, so that the call to it is a direct one.
pub(crate) trait StackCall {
    stack_call_abi! {
        /// `caller` is the stack pointer at which the caller waits. This never unwinds.
        ///
        /// # Safety
        ///
        /// The implementation says what it needs of the other arguments.
        unsafe fn run(
            data: Word,
            more_data: Word,
            caller: Context,
            link: &Link,
            place: *mut u8,
        ) -> CallResult;
    }
}

/// Calls a [`StackCall::run`] with the same arguments, but for the third: here that is the stack
/// pointer below which its frames go.
#[cfg(not(target_os = "none"))]
pub(crate) type CallOnStack =
    unsafe extern "C-unwind" fn(Word, Word, Context, &Link, *mut u8) -> CallResult;
#[cfg(target_os = "none")]
pub(crate) type CallOnStack =
    unsafe extern "C" fn(Word, Word, Context, &Link, *mut u8) -> CallResult;

/// Two words, which a C function returns in registers on the targets that have a [`CallOnStack`].
#[repr(C)]
pub(crate) struct CallResult {
    pub(crate) data: Word,
    pub(crate) panicked: bool,
}
