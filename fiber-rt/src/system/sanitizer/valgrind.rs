//! Valgrind's client requests, numbered as in `valgrind.h` and `memcheck.h`. Outside Valgrind they
//! do nothing. All are made on cold paths.

use std::ptr::NonNull;

const RUNNING_ON_VALGRIND: usize = 0x1001;
const STACK_REGISTER: usize = 0x1501;
const STACK_DEREGISTER: usize = 0x1502;
const CHANGE_ERR_DISABLEMENT: usize = 0x1801;
const MEMCHECK_MAKE_MEM_UNDEFINED: usize = 0x4d43_0001;

#[derive(Clone, Copy)]
pub(crate) struct StackId(usize);

#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub(crate) fn is_running() -> bool {
    request(RUNNING_ON_VALGRIND, 0, 0) != 0
}

/// Valgrind's other tools leave memcheck's requests unanswered.
pub(crate) fn memcheck_is_watching() -> bool {
    request(MEMCHECK_MAKE_MEM_UNDEFINED, 0, 0) != 0
}

/// Without this, a switch between nearby stacks looks like one huge frame.
pub(crate) fn register(start: NonNull<u8>, size: usize) -> StackId {
    StackId(request(STACK_REGISTER, start.addr().get(), start.addr().get() + size - 1))
}

pub(crate) fn deregister(stack: StackId) {
    request(STACK_DEREGISTER, stack.0, 0);
}

/// Memcheck forbids access to where frames were popped.
pub(crate) fn make_writable(start: NonNull<u8>, size: usize) {
    request(MEMCHECK_MAKE_MEM_UNDEFINED, start.addr().get(), size);
}

pub(crate) fn without_reports<R>(read: impl FnOnce() -> R) -> R {
    request(CHANGE_ERR_DISABLEMENT, 1, 0);
    let result = read();
    request(CHANGE_ERR_DISABLEMENT, usize::MAX, 0);
    result
}

#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
fn request(code: usize, first: usize, second: usize) -> usize {
    let arguments = [code, first, second, 0, 0, 0];
    let mut answer = 0;
    // SAFETY: the rotations add up to 128 bits and the exchange is with itself, so only the flags
    // change. Valgrind recognises the sequence, reads the array and answers in rdx.
    unsafe {
        core::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") &raw const arguments,
            inout("rdx") answer,
            options(nostack),
        );
    }
    answer
}

#[cfg(not(all(target_arch = "x86_64", target_os = "linux")))]
fn request(_: usize, _: usize, _: usize) -> usize {
    0
}
