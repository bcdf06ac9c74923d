//! What macOS and iOS have in place of `linux`.

use std::ffi::c_int;

pub(crate) use super::bsd::*;
use super::faults::Cause;
use crate::system::ThreadStack;

pub(super) const MAP_FLAGS: c_int = libc::MAP_NORESERVE;
/// `MADV_DONTNEED` frees nothing here, and after `MADV_FREE` the pages still count as the process's.
pub(super) const DISCARD: c_int = libc::MADV_FREE_REUSABLE;
/// The kernel ignores that advice for memory whose VM object backs several map entries, and that is
/// what a new guard makes of a slab in use. So `commit` maps over a stack, which gives it an object
/// of its own, and `decommit` frees it in the same way. A mapping that fails leaves the old one.
pub(super) const REMAPS: bool = true;

/// On arm64 the code is always `SEGV_ACCERR` or `BUS_ADRALN`, even for a signal that was sent.
pub(super) fn cause_of(info: &libc::siginfo_t) -> Cause {
    const SI_USER: c_int = 0x1_0001;
    match info.si_code {
        1..SI_USER if cfg!(target_arch = "aarch64") => Cause::AccessOrSent,
        1..SI_USER => Cause::Access,
        _ => Cause::Sent,
    }
}

/// The `PROT_*` bits of the page at `address`, which are none if it is not mapped.
pub(super) fn protection_of(address: usize) -> c_int {
    const VM_REGION_BASIC_INFO_64: c_int = 9;
    unsafe extern "C" {
        static mach_task_self_: libc::mach_port_t;
        fn vm_region_64(
            task: libc::mach_port_t,
            address: &mut usize,
            size: &mut usize,
            flavor: c_int,
            info: *mut c_int,
            count: &mut u32,
            object: &mut libc::mach_port_t,
        ) -> libc::kern_return_t;
    }
    // A `vm_region_basic_info_64`, which begins with the protection.
    let mut info = [0; 9];
    let (mut start, mut count) = (address, info.len() as u32);
    // SAFETY: `count` is the length of `info`. The port of the object is always null.
    let result = unsafe {
        let (flavor, info) = (VM_REGION_BASIC_INFO_64, info.as_mut_ptr());
        vm_region_64(mach_task_self_, &mut start, &mut 0, flavor, info, &mut count, &mut 0)
    };
    // For an address in a hole, the answer is about the next region.
    if result == libc::KERN_SUCCESS && start <= address { info[0] } else { libc::PROT_NONE }
}

pub(crate) fn thread_stack() -> Option<ThreadStack> {
    // SAFETY: the thread is the running one.
    let (end, size) = unsafe {
        let thread = libc::pthread_self();
        (libc::pthread_get_stackaddr_np(thread).addr(), libc::pthread_get_stacksize_np(thread))
    };
    let start = end - size;
    Some(ThreadStack { start, limit: start + super::page_size(), end })
}
