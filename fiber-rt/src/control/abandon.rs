//! Gives up a stack whose frames never end.

use std::ptr::NonNull;

use super::entry::run_stored_finalizer;
use crate::allocation::{Stack, sanitizer};
use crate::layout::Header;

/// Releases a stack and its segments, and runs no destructor but that of its finalizer.
///
/// # Safety
///
/// The caller owns the stack, nothing runs on it again, and nothing still uses its frames.
pub(crate) unsafe fn abandon(header: NonNull<Header>) {
    // SAFETY: as the caller promises.
    unsafe {
        forget_frames(header);
        drop(Stack::from_raw(header));
    }
}

/// Leaves a stack as if its frames had ended, and releases its segments.
///
/// # Safety
///
/// As for [`abandon`], but the caller may be running on the stack itself.
pub(crate) unsafe fn forget_frames(header: NonNull<Header>) {
    // SAFETY: as the caller promises. A segment belongs to the stack that it continues.
    unsafe {
        run_stored_finalizer(header);
        let mut next = reset(header);
        while let Some(segment) = next {
            next = reset(segment);
            segment.as_ref().segment_size.set(None);
            drop(Stack::from_raw(segment));
        }
    }
}

/// Returns the stack's segment.
///
/// # Safety
///
/// As for [`forget_frames`].
unsafe fn reset(header: NonNull<Header>) -> Option<NonNull<Header>> {
    // SAFETY: the caller owns the stack, and gives up its frames.
    let header = unsafe {
        sanitizer::forget_frames(header);
        header.as_ref()
    };
    std::mem::forget(header.continuation.take());
    super::forced::end_recording(header);
    header.guests.clear();
    header.segment.take()
}
