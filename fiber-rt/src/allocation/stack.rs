//! The owner of an idle stack. Bare metal shares this file.

use std::mem;
use std::ptr::NonNull;

use super::Metadata;
use crate::layout::Header;

/// Owns a stack on which nothing runs. Dropping it releases the stack.
pub(crate) struct Stack(NonNull<Header>);

impl Stack {
    #[inline(always)]
    pub(crate) fn header(&self) -> &Header {
        // SAFETY: the header lives as long as the stack.
        unsafe { self.0.as_ref() }
    }

    #[inline(always)]
    pub(super) fn metadata(&self) -> &Metadata {
        // SAFETY: this value owns the stack.
        unsafe { Metadata::of(self.0) }
    }

    #[inline(always)]
    pub(crate) fn into_raw(self) -> NonNull<Header> {
        let header = self.0;
        mem::forget(self);
        header
    }

    /// # Safety
    ///
    /// The caller owns the stack of `header`, and its continuation is empty.
    /// Nothing runs on the stack by the time that the result is dropped.
    #[inline(always)]
    pub(crate) unsafe fn from_raw(header: NonNull<Header>) -> Self {
        Self(header)
    }
}

impl Drop for Stack {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the stack is ours and idle.
        unsafe { super::release(self.0) }
    }
}
