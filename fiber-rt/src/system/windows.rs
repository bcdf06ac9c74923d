//! Windows. `unix` documents what each function is for.
//!
//! A stack is committed whole. Its pages still take no memory until they are touched, but they
//! count against the commit limit.

mod faults;

use std::ptr::{self, NonNull};
use std::{io, mem};

pub(crate) use faults::{OverflowHandler, apply_redirect, interrupted_stack_pointer};
use windows_sys::Win32::Foundation::ERROR_COMMITMENT_LIMIT;
use windows_sys::Win32::Storage::FileSystem::WriteFile;
use windows_sys::Win32::System::Console::{GetStdHandle, STD_ERROR_HANDLE};
use windows_sys::Win32::System::LibraryLoader::{
    GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, GET_MODULE_HANDLE_EX_FLAG_PIN, GetModuleHandleExW,
};
use windows_sys::Win32::System::Memory::{
    MEM_COMMIT, MEM_DECOMMIT, MEM_RELEASE, MEM_RESERVE, MEM_RESET, PAGE_GUARD,
    PAGE_PROTECTION_FLAGS, PAGE_READWRITE, VirtualAlloc, VirtualFree, VirtualUnlock,
};
use windows_sys::Win32::System::SystemInformation::GetSystemInfo;
use windows_sys::Win32::System::Threading::{
    GetCurrentProcess, GetCurrentThreadStackLimits, GetProcessMitigationPolicy,
    ProcessUserShadowStackPolicy,
};

use super::{GUARD_SIZE, Pages, StackError, StackErrorKind, ThreadStack};
use crate::machine;

pub(crate) const CALL_ROOM: usize = 8 * 1024;

/// The part of a guard on which the exception handler runs; there is no signal stack here.
const HANDLER_ROOM: usize = GUARD_SIZE - 8 * 1024;

const END_OF_EXCEPTION_LIST: *const u8 = ptr::without_provenance(usize::MAX);

pub(crate) fn page_size() -> usize {
    // SAFETY: all zeroes is a valid `SYSTEM_INFO`, which the call fills in.
    unsafe {
        let mut info = mem::zeroed();
        GetSystemInfo(&mut info);
        info.dwPageSize as usize
    }
}

pub(crate) fn reserve(length: usize) -> Result<NonNull<u8>, StackError> {
    // SAFETY: a new reservation affects no other memory.
    NonNull::new(unsafe { VirtualAlloc(ptr::null(), length, MEM_RESERVE, PAGE_READWRITE) }.cast())
        .ok_or_else(|| last_error(StackErrorKind::AddressSpace))
}

/// # Safety
///
/// The ranges lie in mappings from [`reserve`], and are not in use.
pub(crate) unsafe fn commit(ranges: &[Pages]) -> Result<(), StackError> {
    // SAFETY: as the caller promises.
    ranges.iter().try_for_each(|&range| unsafe { commit_as(range, PAGE_READWRITE) })
}

/// The lowest page stays reserved, and always faults. A touch of the others raises the stack
/// overflow exception, and opens them for its handler.
///
/// # Safety
///
/// As for [`commit`]. Each range is longer than a page.
pub(crate) unsafe fn guard(ranges: &[Pages]) -> Result<(), StackError> {
    let page = page_size();
    // SAFETY: as the caller promises.
    ranges.iter().try_for_each(|range| unsafe {
        let upper = Pages { start: range.start.add(page), length: range.length - page };
        commit_as(upper, PAGE_READWRITE | PAGE_GUARD)
    })
}

/// # Safety
///
/// As for [`commit`].
unsafe fn commit_as(range: Pages, protection: PAGE_PROTECTION_FLAGS) -> Result<(), StackError> {
    let start = range.start.as_ptr().cast();
    // SAFETY: as the caller promises.
    if unsafe { VirtualAlloc(start, range.length, MEM_COMMIT, protection) }.is_null() {
        return Err(last_error(StackErrorKind::Memory));
    }
    Ok(())
}

/// # Safety
///
/// The ranges are writable, and nothing needs their contents.
pub(crate) unsafe fn discard(ranges: &[Pages]) {
    for range in ranges {
        let start = range.start.as_ptr().cast();
        // SAFETY: as the caller promises.
        unsafe {
            VirtualAlloc(start, range.length, MEM_RESET, PAGE_READWRITE);
            // On pages that are not locked, this takes them out of the working set.
            VirtualUnlock(start, range.length);
        }
    }
}

/// # Safety
///
/// As for [`commit`].
pub(crate) unsafe fn decommit(ranges: &[Pages]) {
    for range in ranges {
        // SAFETY: as the caller promises.
        unsafe { VirtualFree(range.start.as_ptr().cast(), range.length, MEM_DECOMMIT) };
    }
}

/// # Safety
///
/// The range is all of one [`reserve`], and not in use.
pub(crate) unsafe fn unmap(mapping: Pages) -> bool {
    // SAFETY: as the caller promises.
    unsafe { VirtualFree(mapping.start.as_ptr().cast(), 0, MEM_RELEASE) != 0 }
}

fn last_error(likely: StackErrorKind) -> StackError {
    let error = io::Error::last_os_error();
    let out_of_commit = error.raw_os_error() == Some(ERROR_COMMITMENT_LIMIT.cast_signed());
    StackError::with_source(if out_of_commit { StackErrorKind::Memory } else { likely }, error)
}

/// Writes the stack's fields of the thread block.
///
/// # Safety
///
/// The frame below `context` is the caller's to write.
#[inline(always)]
pub(crate) unsafe fn complete_first_frame(
    context: NonNull<u8>,
    [guard, limit, end]: [NonNull<u8>; 3],
) {
    // SAFETY: these are slots of that frame.
    unsafe {
        context.byte_offset(machine::STACK_BASE).cast().write(end);
        context.byte_offset(machine::STACK_LIMIT).cast().write(limit);
        context.byte_offset(machine::DEALLOCATION_STACK).cast().write(guard);
        context.byte_offset(machine::GUARANTEED_BYTES).cast().write(HANDLER_ROOM);
        context.byte_offset(machine::EXCEPTION_LIST).cast().write(END_OF_EXCEPTION_LIST);
    }
}

/// Must be called on the thread's own stack, as it reads the thread block.
pub(crate) fn thread_stack() -> Option<ThreadStack> {
    let (mut start, mut end) = (0, 0);
    // SAFETY: both pointers are valid for writes.
    unsafe { GetCurrentThreadStackLimits(&mut start, &mut end) };
    // The lowest pages are the guard, and the room that std guarantees to its handler.
    Some(ThreadStack { start, limit: start + GUARD_SIZE, end })
}

/// The commit limit is not known ahead, as the page file can grow.
pub(crate) fn bytes_left() -> Option<(usize, StackErrorKind)> {
    None
}

pub(crate) fn guards_left() -> Option<usize> {
    None
}

pub(crate) fn shadow_stack_enforced() -> bool {
    const ENABLE_USER_SHADOW_STACK: u32 = 1;
    let mut flags = 0_u32;
    // SAFETY: this policy is one 32-bit word.
    let known = unsafe {
        let policy = ProcessUserShadowStackPolicy;
        GetProcessMitigationPolicy(
            GetCurrentProcess(),
            policy,
            (&raw mut flags).cast(),
            size_of_val(&flags),
        )
    };
    known != 0 && flags & ENABLE_USER_SHADOW_STACK != 0
}

pub(crate) fn write_to_stderr(bytes: &[u8]) {
    let length = u32::try_from(bytes.len()).unwrap_or(u32::MAX);
    // SAFETY: the slice has at least `length` bytes.
    unsafe {
        WriteFile(GetStdHandle(STD_ERROR_HANDLE), bytes.as_ptr(), length, &mut 0, ptr::null_mut())
    };
}

/// There is no `fork` here.
pub(crate) fn prepare_process(within_this_library: unsafe extern "C" fn()) {
    let flags = GET_MODULE_HANDLE_EX_FLAG_PIN | GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS;
    // SAFETY: with this flag the name is an address, which is only compared.
    unsafe { GetModuleHandleExW(flags, within_this_library as *const u16, &mut ptr::null_mut()) };
}
