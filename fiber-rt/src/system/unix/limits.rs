//! Linux's limits on a process's mappings. Nothing here allocates, as it runs when they are reached.

use std::fs::File;
use std::io::{self, Read};
use std::ptr;

use crate::system::{Backoff, StackError, StackErrorKind, page_size};

/// A guard from `mprotect` splits its mapping in three.
const MAPPINGS_OF_A_GUARD: usize = 2;

/// Finds out which limit refused `length` more bytes, or a guard if that is zero: they all give
/// `ENOMEM`.
pub(crate) fn name_the_limit(error: io::Error, length: usize) -> StackError {
    let kind = match error.raw_os_error() {
        Some(libc::ENOMEM) if length > 0 && address_space_has(length) => StackErrorKind::Memory,
        // The limit on their number refuses a mapping of any length.
        Some(libc::ENOMEM) if length > 0 && address_space_has(page_size()) => {
            StackErrorKind::AddressSpace
        }
        Some(libc::ENOMEM) if is_out_of_mappings() => StackErrorKind::Mappings,
        Some(libc::ENOMEM) if length > 0 => StackErrorKind::AddressSpace,
        Some(libc::ENOMEM | libc::EAGAIN) => StackErrorKind::Memory,
        _ => StackErrorKind::Other,
    };
    StackError::with_source(kind, error)
}

fn is_out_of_mappings() -> bool {
    static BACKOFF: Backoff = Backoff::new();
    BACKOFF.retry(|| (room_for_guards() != Some(0)).then_some(())).is_none()
}

/// How many guards from `mprotect` `vm.max_map_count` still allows. This takes milliseconds.
pub(super) fn room_for_guards() -> Option<usize> {
    let mut buffer = [0; 1024];
    let limit = read_number("/proc/sys/vm/max_map_count", 0)?;
    let (mut maps, mut count) = (File::open("/proc/self/maps").ok()?, 0);
    loop {
        match maps.read(&mut buffer).ok()? {
            0 => return Some(limit.saturating_sub(count) / MAPPINGS_OF_A_GUARD),
            length => count += buffer[..length].iter().filter(|&&byte| byte == b'\n').count(),
        }
    }
}

/// How many more bytes the nearest known limit allows, and which that is.
pub(crate) fn bytes_left() -> Option<(usize, StackErrorKind)> {
    // Each with the field of `statm` that counts its pages.
    let limits = [
        (libc::RLIMIT_AS, 0, StackErrorKind::AddressSpace),
        (libc::RLIMIT_DATA, 5, StackErrorKind::Memory),
    ];
    let left_under = |(resource, field, kind)| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: the pointer is valid for a write.
        unsafe { libc::getrlimit(resource, &mut limit) };
        // With no limit set, a 32-bit address space still ends at 4 GiB.
        let ends_anyway = usize::BITS == 32 && resource == libc::RLIMIT_AS;
        if limit.rlim_cur == libc::RLIM_INFINITY && !ends_anyway {
            return None;
        }
        let limit = usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX);
        // An emulator counts its own memory, which can be more than all of that.
        let used = read_number("/proc/self/statm", field)?.checked_mul(page_size())?;
        Some((limit.checked_sub(used)?, kind))
    };
    limits.into_iter().filter_map(left_under).min_by_key(|&(left, _)| left)
}

fn read_number(path: &str, field: usize) -> Option<usize> {
    let mut buffer = [0; 256];
    let length = File::open(path).ok()?.read(&mut buffer).ok()?;
    str::from_utf8(&buffer[..length]).ok()?.split_whitespace().nth(field)?.parse().ok()
}

/// An inaccessible mapping counts against the address space, but not against memory.
fn address_space_has(length: usize) -> bool {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
    // SAFETY: a new anonymous mapping affects no other memory, and only that is unmapped.
    unsafe {
        let start = libc::mmap(ptr::null_mut(), length, libc::PROT_NONE, flags, -1, 0);
        start != libc::MAP_FAILED && libc::munmap(start, length) == 0
    }
}
