//! What `c/registers.c` does on a Unix. MSVC's C has no inline assembly for these processors.

use std::arch::naked_asm;
use std::ffi::{c_int, c_void};

/// The callee-saved registers, with two words for each vector of x86_64.
const WORDS: usize = if cfg!(target_arch = "x86_64") { 8 + 2 * 10 } else { 11 + 8 };

type Callback = extern "C" fn(*mut c_void);

/// Fills every callee-saved register from `seed`, calls back, and counts the words that changed.
///
/// # Safety
///
/// The callback may be called with the argument.
pub(crate) unsafe fn count_clobbered(
    seed: u64,
    callback: Callback,
    argument: *mut c_void,
) -> c_int {
    let expected: [u64; WORDS] = std::array::from_fn(|index| seed + index as u64);
    let mut found = expected;
    // SAFETY: as the caller promises.
    unsafe { call_with_registers(argument, callback, &mut found) };
    found.iter().zip(expected).map(|(&found, expected)| c_int::from(found != expected)).sum()
}

/// Exchanges the registers with `words`, calls back, and exchanges them again. So meanwhile `words`
/// holds the caller's registers.
///
/// # Safety
///
/// The callback may be called with the argument.
#[rustfmt::skip]
#[unsafe(naked)]
unsafe extern "C" fn call_with_registers(
    argument: *mut c_void,
    callback: Callback,
    words: &mut [u64; WORDS],
) {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        ".seh_proc {this}", "sub rsp, 40", ".seh_stackalloc 40", ".seh_endprologue",
        "mov [rsp + 32], r8", "call 2f",
        "call rdx",
        "mov r8, [rsp + 32]", "call 2f",
        "add rsp, 40", "ret",
        ".seh_endproc",
        "2:",
        ".irp name, rbx, rbp, rdi, rsi, r12, r13, r14, r15",
        r"xchg \name, [r8]", "add r8, 8",
        ".endr",
        ".irp name, xmm6, xmm7, xmm8, xmm9, xmm10, xmm11, xmm12, xmm13, xmm14, xmm15",
        "movups xmm0, [r8]", r"movups [r8], \name", r"movaps \name, xmm0", "add r8, 16",
        ".endr",
        "ret",
        this = sym call_with_registers,
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        ".seh_proc {this}", "str x30, [sp, #-16]!", ".seh_save_reg_x x30, 16", ".seh_endprologue",
        "str x2, [sp, #8]", "bl 2f",
        "blr x1",
        "ldr x2, [sp, #8]", "bl 2f",
        "ldr x30, [sp], #16", "ret",
        ".seh_endproc",
        "2:",
        ".irp name, x19, x20, x21, x22, x23, x24, x25, x26, x27, x28, x29",
        "ldr x9, [x2]", r"str \name, [x2], #8", r"mov \name, x9",
        ".endr",
        ".irp name, d8, d9, d10, d11, d12, d13, d14, d15",
        "ldr d0, [x2]", r"str \name, [x2], #8", r"fmov \name, d0",
        ".endr",
        "ret",
        this = sym call_with_registers,
    );
}
