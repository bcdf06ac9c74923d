//! What travels in the registers of a call on another stack.

use super::{Context, Link, Word};

/// A function to call on another stack. It is a type, so that the call to it is a direct one.
pub(crate) trait StackCall {
    /// `caller` is the stack pointer at which the caller waits. This never unwinds.
    ///
    /// # Safety
    ///
    /// The implementation says what it needs of the other arguments.
    unsafe extern "C-unwind" fn run(
        data: Word,
        more_data: Word,
        caller: Context,
        link: &Link,
        place: *mut u8,
    ) -> CallResult;
}

/// Calls a [`StackCall::run`] with the same arguments, but for the third: here that is the stack
/// pointer below which its frames go.
pub(crate) type CallOnStack =
    unsafe extern "C-unwind" fn(Word, Word, Context, &Link, *mut u8) -> CallResult;

/// Two words, which a C function returns in registers on the targets that have a [`CallOnStack`].
#[repr(C)]
pub(crate) struct CallResult {
    pub(crate) data: Word,
    pub(crate) panicked: bool,
}
