//! Stands in for `asan` in a build without AddressSanitizer.

use std::ptr::NonNull;

/// # Safety
///
/// None is needed here.
#[inline(always)]
pub(crate) unsafe fn unpoison(_: NonNull<u8>, _: usize) {}
