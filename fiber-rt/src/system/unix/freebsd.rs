//! What FreeBSD has in place of `linux`.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::ptr;

pub(crate) use super::bsd::*;
use super::faults::Cause;
use crate::system::ThreadStack;

/// Not `MAP_STACK`: that makes one region which grows down, whereas a mapping here holds many
/// stacks. Nothing requires it of a stack pointer, and nothing is reserved ahead by default.
pub(super) const MAP_FLAGS: c_int = 0;
/// `MADV_DONTNEED` only lowers the pages' priority here.
pub(super) const DISCARD: c_int = libc::MADV_FREE;
pub(super) const REMAPS: bool = false;

/// A signal whose frame finds no room ends the process, with no handler called.
pub(super) fn cause_of(info: &libc::siginfo_t) -> Cause {
    const SI_USER: c_int = 0x1_0001;
    if (1..SI_USER).contains(&info.si_code) { Cause::Access } else { Cause::Sent }
}

pub(crate) fn thread_stack() -> Option<ThreadStack> {
    let mut attributes = MaybeUninit::uninit();
    let (mut start, mut size) = (ptr::null_mut(), 0);
    // SAFETY: the attributes are used only after they were initialised, and then destroyed.
    let known = unsafe {
        if libc::pthread_attr_init(attributes.as_mut_ptr()) != 0 {
            return None;
        }
        let known = libc::pthread_attr_get_np(libc::pthread_self(), attributes.as_mut_ptr()) == 0
            && libc::pthread_attr_getstack(attributes.as_ptr(), &mut start, &mut size) == 0;
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
        known
    };
    let start = start.addr();
    // The kernel keeps the lowest page as a guard, unless `security.bsd.stack_guard_page` is changed.
    known.then(|| ThreadStack { start, limit: start + super::page_size(), end: start + size })
}
