//! What the Unix systems share.

#[cfg(any(target_vendor = "apple", target_os = "freebsd"))]
mod bsd;
mod faults;
#[cfg_attr(any(target_os = "linux", target_os = "android"), path = "unix/linux.rs")]
#[cfg_attr(target_vendor = "apple", path = "unix/macos.rs")]
#[cfg_attr(target_os = "freebsd", path = "unix/freebsd.rs")]
mod os;
mod placement;

use std::ffi::c_int;
use std::io;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) use faults::{OverflowHandler, apply_redirect, interrupted_stack_pointer};
pub(crate) use os::{bytes_left, guards_left, shadow_stack_enforced, thread_stack};

use super::{Pages, StackError};

/// The most stack that a call of [`discard`] with one range takes.
pub(crate) const CALL_ROOM: usize = 2048;

pub(crate) fn page_size() -> usize {
    static KNOWN: AtomicUsize = AtomicUsize::new(0);
    if KNOWN.load(Relaxed) == 0 {
        // SAFETY: `sysconf` has no preconditions.
        KNOWN.store(unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize, Relaxed);
    }
    KNOWN.load(Relaxed)
}

/// Maps `length` bytes, a number of pages, which cost no memory until they are touched.
pub(crate) fn reserve(length: usize) -> Result<NonNull<u8>, StackError> {
    let start = placement::map(length).map_err(|error| os::name_the_limit(error, length))?;
    os::decline_huge_pages(start, length);
    Ok(start)
}

/// Makes reserved or decommitted pages usable, which here they always are. Their contents are
/// unspecified.
///
/// # Safety
///
/// The ranges lie in mappings from [`reserve`], and are not in use.
pub(crate) unsafe fn commit(ranges: &[Pages]) -> Result<(), StackError> {
    if os::REMAPS {
        for &range in ranges {
            // SAFETY: as the caller promises.
            unsafe { placement::remap(range) }.map_err(|error| os::name_the_limit(error, 0))?;
        }
    }
    Ok(())
}

/// Makes every access to the ranges fault. After an error, that may hold for some of them.
///
/// # Safety
///
/// As for [`commit`].
pub(crate) unsafe fn guard(ranges: &[Pages]) -> Result<(), StackError> {
    // SAFETY: as the caller promises.
    if unsafe {
        os::guard_in_place(ranges)
            || ranges.iter().all(|range| {
                libc::mprotect(range.start.as_ptr().cast(), range.length, libc::PROT_NONE) == 0
            })
    } {
        return Ok(());
    }
    Err(os::name_the_limit(io::Error::last_os_error(), 0))
}

/// Gives the pages' memory back to the system. They stay usable, with unspecified contents. Locked
/// memory refuses, and stays as it is.
///
/// # Safety
///
/// The ranges are writable, and nothing needs their contents.
pub(crate) unsafe fn discard(ranges: &[Pages]) {
    // SAFETY: as the caller promises.
    unsafe { advise(ranges, os::DISCARD) }
}

/// As [`discard`], for pages that are not used before another [`commit`].
///
/// # Safety
///
/// As for [`commit`].
pub(crate) unsafe fn decommit(ranges: &[Pages]) {
    // SAFETY: as the caller promises.
    unsafe {
        if !os::REMAPS || !ranges.iter().all(|&range| placement::remap(range).is_ok()) {
            discard(ranges);
        }
    }
}

/// # Safety
///
/// The advice does no harm to those who use the ranges.
unsafe fn advise(ranges: &[Pages], advice: c_int) {
    // SAFETY: as the caller promises.
    unsafe {
        if ranges.len() < 2 || !os::advise_at_once(ranges, advice) {
            for range in ranges {
                libc::madvise(range.start.as_ptr().cast(), range.length, advice);
            }
        }
    }
}

/// Returns whether the mapping is gone.
///
/// # Safety
///
/// The range is all of one [`reserve`], and not in use.
pub(crate) unsafe fn unmap(mapping: Pages) -> bool {
    // SAFETY: as the caller promises.
    unsafe { placement::unmap(mapping) }
}

/// Writes the system's part of a stack's first frame, which here has none. The addresses are those
/// of the stack's guard, its limit and its end.
///
/// # Safety
///
/// The frame below `context` is the caller's to write.
#[inline(always)]
pub(crate) unsafe fn complete_first_frame(_: NonNull<u8>, _: [NonNull<u8>; 3]) {}

/// Keeps this code loaded for good, as handlers and destructors point into it, and has each child
/// of `fork` call `after_fork`. Threads that race may each call this.
pub(crate) fn prepare_process(after_fork: unsafe extern "C" fn()) {
    // A static program has no loader to ask, and no library that could be unloaded.
    #[cfg(not(target_feature = "crt-static"))]
    // SAFETY: all zeroes is a valid `Dl_info`, whose name is used only if `dladdr` filled it in.
    // With `RTLD_NOLOAD`, `dlopen` loads and runs nothing.
    unsafe {
        let mut own: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(after_fork as *const _, &mut own) != 0 && !os::is_main_program(&own) {
            let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE;
            libc::dlopen(own.dli_fname, flags);
        }
    }
    // SAFETY: the function stays loaded.
    unsafe { libc::pthread_atfork(None, None, Some(after_fork)) };
}

pub(crate) fn write_to_stderr(bytes: &[u8]) {
    // SAFETY: the pointer and length are those of a slice.
    unsafe { libc::write(libc::STDERR_FILENO, bytes.as_ptr().cast(), bytes.len()) };
}

/// Whether every page that `range` touches is mapped. True also if a sandbox refuses the question.
#[cold]
pub(super) fn has_no_hole(range: Range<usize>) -> bool {
    let start = ptr::without_provenance_mut(range.start - range.start % page_size());
    // SAFETY: with this flag, `msync` changes no memory.
    let result = unsafe { libc::msync(start, range.end - start.addr(), libc::MS_ASYNC) };
    result == 0 || io::Error::last_os_error().raw_os_error() != Some(libc::ENOMEM)
}
