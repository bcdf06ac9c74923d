//! What only Linux has, and so Android.

#[path = "limits.rs"]
mod limits;

use std::ffi::{c_int, c_long, c_ulong};
use std::io;
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub(crate) use limits::bytes_left;
pub(super) use limits::name_the_limit;

use super::faults::{Cause, RED_ZONE};
use crate::system::{Pages, ThreadStack, valgrind};

pub(super) const MAP_FLAGS: c_int = libc::MAP_NORESERVE;
pub(super) const DISCARD: c_int = libc::MADV_DONTNEED;
pub(super) const REMAPS: bool = false;
const MADV_POPULATE_READ: c_int = 22;
const MADV_GUARD_INSTALL: c_int = 102;

/// A huge page would make an idle fiber cost all of its stack.
pub(super) fn decline_huge_pages(start: NonNull<u8>, length: usize) {
    // SAFETY: this advice changes no contents. It fails only where there are no huge pages.
    unsafe { libc::madvise(start.as_ptr().cast(), length, libc::MADV_NOHUGEPAGE) };
}

/// Whether `MADV_GUARD_INSTALL` was seen to work, which takes Linux 6.13.
static GUARDS_WORK: AtomicBool = AtomicBool::new(false);

/// Installs guards in the page tables, which unlike `mprotect` does not split the mapping.
/// Returns false before Linux 6.13, on locked memory, and where the call only claims to work.
///
/// # Safety
///
/// The ranges lie in anonymous mappings, and are not in use.
pub(super) unsafe fn guard_in_place(ranges: &[Pages]) -> bool {
    // SAFETY: the range is not in use, so its contents may go.
    let advise = |range: &Pages, advice| unsafe {
        libc::madvise(range.start.as_ptr().cast(), range.length, advice) == 0
    };
    let install = |range| advise(range, MADV_GUARD_INSTALL);
    // Valgrind would take such a guard for memory that it may read.
    if valgrind::memcheck_is_watching() {
        return false;
    }
    if let (false, [first, ..]) = (GUARDS_WORK.load(Relaxed), ranges) {
        // qemu-user reports success for advice that it ignores. A real guard cannot be faulted in.
        let blocks = install(first)
            && !advise(first, MADV_POPULATE_READ)
            && io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT);
        if !blocks {
            return false;
        }
        GUARDS_WORK.store(true, Relaxed);
    }
    // SAFETY: as the caller promises.
    let at_once = unsafe { advise_at_once(ranges, MADV_GUARD_INSTALL) };
    at_once || ranges.iter().all(install)
}

/// How many more guards the system allows, if it is known to limit them.
pub(crate) fn guards_left() -> Option<usize> {
    if GUARDS_WORK.load(Relaxed) { None } else { limits::room_for_guards() }
}

/// Gives advice on several ranges in one call, which takes Linux 6.15. Returns whether it did.
///
/// # Safety
///
/// The advice does no harm to those who use the ranges.
pub(super) unsafe fn advise_at_once(ranges: &[Pages], advice: c_int) -> bool {
    const PIDFD_SELF_THREAD: c_long = -10000;
    static REFUSED: AtomicBool = AtomicBool::new(false);

    // An older kernel, Valgrind or Android's sandbox may warn of the call, or kill the process for
    // it.
    let may_try = cfg!(target_os = "linux") && GUARDS_WORK.load(Relaxed) && !valgrind::is_running();
    if ranges.len() < 2 || !may_try || REFUSED.load(Relaxed) {
        return false;
    }
    let (advice, flags): (c_long, c_long) = (advice as _, 0);
    // SAFETY: `Pages` has the layout of an `iovec`, and the caller vouches for the advice.
    let advised = unsafe {
        let call = libc::SYS_process_madvise;
        libc::syscall(call, PIDFD_SELF_THREAD, ranges.as_ptr(), ranges.len(), advice, flags)
    };
    let error = io::Error::last_os_error().raw_os_error();
    if advised < 0 && matches!(error, Some(libc::EBADF | libc::ENOSYS | libc::EPERM)) {
        REFUSED.store(true, Relaxed);
    }
    advised as usize == ranges.iter().map(|range| range.length).sum()
}

/// The kernel sends `SIGSEGV` in its own name when it cannot write another signal's frame, and for
/// x86's protection faults.
pub(super) fn cause_of(info: &libc::siginfo_t) -> Cause {
    const SI_KERNEL: c_int = 0x80;
    const AT_MINSIGSTKSZ: c_ulong = 51;
    /// More than a frame takes on the kernels that do not tell.
    const USUAL_FRAME: usize = 5 * 1024;

    match info.si_code {
        SI_KERNEL => {
            // SAFETY: `getauxval` has no preconditions, and only reads.
            let frame = unsafe { libc::getauxval(AT_MINSIGSTKSZ) } as usize;
            Cause::NoRoom(RED_ZONE + if frame == 0 { USUAL_FRAME } else { frame })
        }
        1.. => Cause::Access,
        _ => Cause::Sent,
    }
}

/// The loader would search for the main program under whatever name it was started with.
#[cfg(not(target_feature = "crt-static"))]
pub(super) fn is_main_program(object: &libc::Dl_info) -> bool {
    // SAFETY: all zeroes is a valid `Dl_info`, and `dladdr` only compares the address.
    unsafe {
        let headers = ptr::without_provenance(libc::getauxval(libc::AT_PHDR) as usize);
        let mut main: libc::Dl_info = std::mem::zeroed();
        libc::dladdr(headers, &mut main) != 0 && main.dli_fbase == object.dli_fbase
    }
}

pub(crate) fn thread_stack() -> Option<ThreadStack> {
    let mut attributes = MaybeUninit::uninit();
    let (mut start, mut size, mut guard) = (ptr::null_mut(), 0, 0);
    // SAFETY: the attributes are used only after they were initialised, and then destroyed.
    unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) != 0 {
            return None;
        }
        libc::pthread_attr_getstack(attributes.as_ptr(), &mut start, &mut size);
        libc::pthread_attr_getguardsize(attributes.as_ptr(), &mut guard);
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
    }
    // glibc before 2.27 counts the guard as part of the stack.
    let (start, limit, end) = (start.addr(), start.addr() + guard, start.addr() + size);
    Some(match first_thread_stack().filter(|first| first.contains(&(end - 1))) {
        None => ThreadStack { start, limit, end },
        // musl reports only what is mapped so far.
        Some(first) if cfg!(target_env = "musl") => {
            ThreadStack { start: first.start, limit: first.start, end }
        }
        // With no `RLIMIT_STACK`, glibc reports all the room down to the next mapping.
        Some(first) => ThreadStack { start: start.max(first.start), limit, end },
    })
}

/// The room that the kernel surely keeps for the stack that it made for the process.
fn first_thread_stack() -> Option<std::ops::Range<usize>> {
    /// The kernel maps nothing within 128 MiB, whatever the limit was when the process started.
    const SURELY_FREE: usize = 120 << 20;

    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `getrlimit` writes the structure. `AT_EXECFN` is null or a string that lasts.
    let name = unsafe {
        libc::getrlimit(libc::RLIMIT_STACK, &mut limit);
        let name = ptr::with_exposed_provenance_mut(libc::getauxval(libc::AT_EXECFN) as usize);
        std::ffi::CStr::from_ptr(NonNull::new(name)?.as_ptr())
    };
    // Only a null word lies above the program's name.
    let page = super::page_size();
    let end = (name.as_ptr().addr() + name.count_bytes() + 1).next_multiple_of(page);
    let size = usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX).min(SURELY_FREE);
    Some(end - size / page * page..end)
}

/// Asks about x86's CET, Arm's GCS or RISC-V's Zicfiss. A kernel without them refuses the call.
pub(crate) fn shadow_stack_enforced() -> bool {
    const ENABLED: c_ulong = 1;
    #[cfg(target_arch = "x86_64")]
    const QUERY: (c_long, c_ulong) = (libc::SYS_arch_prctl, 0x5005); // ARCH_SHSTK_STATUS
    #[cfg(not(target_arch = "x86_64"))]
    const QUERY: (c_long, c_ulong) = (libc::SYS_prctl, 74); // PR_GET_SHADOW_STACK_STATUS

    // Valgrind has no shadow stack, and would complain of the call.
    if valgrind::is_running() {
        return false;
    }
    let (mut status, unused): (c_ulong, c_ulong) = (0, 0);
    // SAFETY: the call writes one `unsigned long`.
    let known =
        unsafe { libc::syscall(QUERY.0, QUERY.1, &raw mut status, unused, unused, unused) } == 0;
    known && status & ENABLED != 0
}
