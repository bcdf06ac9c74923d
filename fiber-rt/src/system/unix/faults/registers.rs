//! The registers of interrupted code, as a signal handler finds them in its `ucontext_t`.

use std::ffi::c_void;

use crate::system::{Redirect, ResolvedRedirect};

/// Where registers lie in the machine context, counted in words. The kernel fixes this, whereas
/// each C library names the fields in its own way.
struct Places {
    program_counter: usize,
    stack_pointer: usize,
    frame_pointer: usize,
    first_argument: usize,
    /// `None` where a call pushes the return address.
    link: Option<usize>,
    /// The status register, and its bits that are clear at a function's entry.
    status: Option<(usize, usize)>,
    /// Pointers to state that lies elsewhere in the signal's frame.
    pointers: &'static [usize],
}

/// On these, `uc_mcontext` points to the machine context instead of holding it.
const INDIRECT: bool = cfg!(target_vendor = "apple");
const LINUX: bool = cfg!(any(target_os = "linux", target_os = "android"));

/// x86's direction flag.
const DIRECTION: usize = 1 << 10;
/// Arm's record of the last branch, against which the next instruction is checked.
const BRANCH_TYPE: usize = 3 << 10;
/// 32-bit Arm's instruction set, and the state of an if-then block.
const THUMB: usize = 1 << 5;
const THUMB_STATE: usize = THUMB | 0x0600_fc00;

/// The most bytes below the stack pointer that a system keeps a signal's frame off.
pub(crate) const RED_ZONE: usize = if cfg!(target_arch = "powerpc64") { 512 } else { 128 };

/// The place of powerpc64's r12, in which a function expects its own address.
const ENTRY_ADDRESS: usize = 20;

/// The bytes above its caller's stack pointer that a function may write. The first word of them is
/// the back chain.
const LINKAGE_AREA: usize = if cfg!(target_arch = "powerpc64") {
    32
} else if cfg!(target_arch = "s390x") {
    160
} else {
    0
};

/// Without a row here, overflows are still reported, but cannot be caught.
#[rustfmt::skip]
const PLACES: Option<Places> = {
    const fn row(
        [program_counter, stack_pointer, frame_pointer, first_argument]: [usize; 4],
        link: Option<usize>, status: Option<(usize, usize)>, pointers: &'static [usize],
    ) -> Option<Places> {
        Some(Places { program_counter, stack_pointer, frame_pointer, first_argument, link, status, pointers })
    }
    if LINUX && cfg!(target_arch = "x86_64") {
        row([16, 15, 10, 8], None, Some((17, DIRECTION)), &[23])
    } else if LINUX && cfg!(target_arch = "aarch64") {
        row([33, 32, 30, 1], Some(31), Some((34, BRANCH_TYPE)), &[])
    } else if LINUX && cfg!(target_arch = "riscv64") {
        row([0, 2, 8, 10], Some(1), None, &[])
    } else if LINUX && cfg!(target_arch = "x86") {
        row([14, 7, 6, 11], None, Some((16, DIRECTION)), &[19])
    } else if LINUX && cfg!(target_arch = "arm") {
        row([18, 16, 14, 3], Some(17), Some((19, THUMB_STATE)), &[])
    } else if LINUX && cfg!(target_arch = "powerpc64") {
        row([40, 9, 39, 11], Some(44), None, &[7, 89])
    } else if LINUX && cfg!(target_arch = "s390x") {
        row([1, 17, 13, 4], Some(16), None, &[])
    } else if LINUX && cfg!(target_arch = "loongarch64") {
        row([0, 4, 23, 5], Some(2), None, &[])
    } else if INDIRECT && cfg!(target_arch = "x86_64") {
        row([18, 9, 8, 6], None, Some((19, DIRECTION)), &[])
    } else if INDIRECT && cfg!(target_arch = "aarch64") {
        row([34, 33, 31, 2], Some(32), None, &[])
    } else if cfg!(all(target_os = "freebsd", target_arch = "x86_64")) {
        row([20, 23, 9, 1], None, Some((22, DIRECTION)), &[94])
    } else if cfg!(all(target_os = "freebsd", target_arch = "aarch64")) {
        row([32, 31, 29, 0], Some(30), Some((33, BRANCH_TYPE)), &[])
    } else {
        None
    }
};

/// # Safety
///
/// `context` points to a `ucontext_t`.
unsafe fn field(context: *mut c_void) -> *mut *mut u8 {
    // SAFETY: as the caller promises.
    unsafe { (&raw mut (*context.cast::<libc::ucontext_t>()).uc_mcontext).cast() }
}

/// # Safety
///
/// `context` is the third argument of a running signal handler, and `place` is from [`PLACES`].
unsafe fn register(context: *mut c_void, place: usize) -> *mut *mut u8 {
    // SAFETY: as the caller promises.
    unsafe {
        let registers = if INDIRECT { field(context).read().cast() } else { field(context) };
        registers.add(place)
    }
}

/// The stack pointer of the interrupted code, if this system's is known.
///
/// # Safety
///
/// `context` is the one that the system gave to a running fault handler.
pub(crate) unsafe fn interrupted_stack_pointer(context: *mut c_void) -> Option<*mut u8> {
    // SAFETY: as the caller promises.
    Some(unsafe { register(context, PLACES?.stack_pointer).read() })
}

/// # Safety
///
/// As for [`interrupted_stack_pointer`].
#[cfg(target_vendor = "apple")]
pub(super) unsafe fn program_counter(context: *mut c_void) -> Option<usize> {
    // SAFETY: as the caller promises.
    Some(unsafe { register(context, PLACES?.program_counter).read() }.addr())
}

/// Makes the return from the handler a call of the redirect's entry. Does nothing where
/// [`interrupted_stack_pointer`] gives `None`.
///
/// # Safety
///
/// As for [`interrupted_stack_pointer`]. The interrupted code may be left for good, and the
/// redirect's room is free.
pub(crate) unsafe fn apply_redirect(context: *mut c_void, resolved: ResolvedRedirect) {
    let Some(places) = PLACES else { return };
    let Redirect { entry, stack_pointer, argument } = resolved.redirect;
    let mut top = stack_pointer.as_ptr().map_addr(|address| address & !15);
    // SAFETY: as the caller promises. A null return address and frame pointer end every walk.
    unsafe {
        let set = |place, value| register(context, place).write(value);
        if cfg!(target_arch = "x86") {
            // On this processor, arguments go on the stack.
            top = top.sub(16);
            top.cast::<*mut ()>().write(argument);
        }
        if LINKAGE_AREA != 0 {
            top = top.sub(LINKAGE_AREA);
            top.cast::<usize>().write(0);
        }
        if let Some(link) = places.link {
            set(link, std::ptr::null_mut());
        } else {
            top = top.sub(size_of::<usize>());
            top.cast::<usize>().write(0);
        }
        let mut entry = entry as *mut u8;
        if let Some((status, bits)) = places.status {
            let status = register(context, status).cast::<usize>();
            *status &= !bits;
            if cfg!(target_arch = "arm") && entry.addr() % 2 == 1 {
                (*status, entry) = (*status | THUMB, entry.wrapping_sub(1));
            }
        }
        if cfg!(target_arch = "powerpc64") {
            set(ENTRY_ADDRESS, entry);
        }
        set(places.frame_pointer, std::ptr::null_mut());
        set(places.stack_pointer, top);
        set(places.first_argument, argument.cast());
        set(places.program_counter, entry);
    }
}

/// The pointers in `context` that lead to other parts of the signal's frame.
///
/// # Safety
///
/// `context` points to a `ucontext_t`.
pub(super) unsafe fn inner_pointers(context: *mut c_void) -> impl Iterator<Item = *mut *mut u8> {
    let places = if INDIRECT { &[0] } else { PLACES.map_or(&[][..], |places| places.pointers) };
    // SAFETY: as the caller promises.
    let field = unsafe { field(context) };
    places.iter().map(move |&place| field.wrapping_add(place))
}

/// Calls `function(argument)` with the stack pointer at `top`. Backtraces lead through it.
///
/// A processor with no sequence here does not compile, as a naked function must hold exactly one.
///
/// # Safety
///
/// `top` is aligned to 16 bytes, and the room below is free.
#[rustfmt::skip]
#[unsafe(naked)]
pub(super) unsafe extern "C" fn call_on_stack(
    argument: *mut c_void,
    function: unsafe extern "C" fn(*mut c_void),
    top: *mut u8,
) {
    #[cfg(target_arch = "x86_64")]
    core::arch::naked_asm!(
        ".cfi_startproc",
        "push rbp", "mov rbp, rsp", ".cfi_def_cfa rbp, 16", ".cfi_offset rbp, -16",
        "mov rsp, rdx", "call rsi",
        "leave", ".cfi_def_cfa rsp, 8", "ret",
        ".cfi_endproc",
    );
    #[cfg(target_arch = "aarch64")]
    core::arch::naked_asm!(
        // `hint #34` is `bti c`.
        ".cfi_startproc", "hint #34",
        "stp x29, x30, [sp, #-16]!", "mov x29, sp",
        ".cfi_def_cfa x29, 16", ".cfi_offset x29, -16", ".cfi_offset x30, -8",
        "mov sp, x2", "blr x1",
        "mov sp, x29", "ldp x29, x30, [sp], #16", "ret",
        ".cfi_endproc",
    );
    #[cfg(target_arch = "riscv64")]
    core::arch::naked_asm!(
        ".cfi_startproc",
        "addi sp, sp, -16", "sd ra, 8(sp)", "sd s0, 0(sp)", "addi s0, sp, 16",
        ".cfi_def_cfa s0, 0", ".cfi_offset s0, -16", ".cfi_offset ra, -8",
        "mv sp, a2", "jalr a1",
        "addi sp, s0, -16", "ld ra, 8(sp)", "ld s0, 0(sp)", "addi sp, sp, 16", "ret",
        ".cfi_endproc",
    );
    #[cfg(target_arch = "x86")]
    core::arch::naked_asm!(
        ".cfi_startproc",
        "push ebp", "mov ebp, esp", ".cfi_def_cfa ebp, 8", ".cfi_offset ebp, -8",
        "mov esp, [ebp + 16]", "sub esp, 12", "push dword ptr [ebp + 8]",
        "call dword ptr [ebp + 12]",
        "leave", ".cfi_def_cfa esp, 4", "ret",
        ".cfi_endproc",
    );
    #[cfg(target_arch = "arm")]
    core::arch::naked_asm!(
        ".fnstart",
        "push {{r4, lr}}", ".save {{r4, lr}}", "mov r4, sp", ".movsp r4",
        "mov sp, r2", "blx r1",
        "mov sp, r4", "pop {{r4, pc}}",
        ".fnend",
    );
    #[cfg(target_arch = "powerpc64")]
    core::arch::naked_asm!(
        ".cfi_startproc",
        "mflr %r0", "std %r0, 16(%r1)", "std %r31, -8(%r1)", "stdu %r1, -48(%r1)", "mr %r31, %r1",
        ".cfi_def_cfa 31, 48", ".cfi_offset 31, -8", ".cfi_offset 65, 16",
        "stdu %r31, -32(%r5)", "mr %r1, %r5",
        "std %r2, 24(%r1)", "mr %r12, %r4", "mtctr %r12", "bctrl", "ld %r2, 24(%r1)",
        "addi %r1, %r31, 48", "ld %r0, 16(%r1)", "ld %r31, -8(%r1)", "mtlr %r0", "blr",
        ".cfi_endproc",
    );
    #[cfg(target_arch = "s390x")]
    core::arch::naked_asm!(
        ".cfi_startproc",
        "stmg %r11, %r15, 88(%r15)", "lgr %r11, %r15",
        ".cfi_def_cfa %r11, 160",
        ".cfi_offset %r11, -72", ".cfi_offset %r14, -48", ".cfi_offset %r15, -40",
        "lay %r15, -160(%r4)", "stg %r11, 0(%r15)", "basr %r14, %r3",
        "lmg %r11, %r15, 88(%r11)", "br %r14",
        ".cfi_endproc",
    );
    #[cfg(target_arch = "loongarch64")]
    core::arch::naked_asm!(
        ".cfi_startproc",
        "addi.d $sp, $sp, -16", "st.d $ra, $sp, 8", "st.d $fp, $sp, 0", "addi.d $fp, $sp, 16",
        ".cfi_def_cfa 22, 0", ".cfi_offset 22, -16", ".cfi_offset 1, -8",
        "move $sp, $a2", "jirl $ra, $a1, 0",
        "addi.d $sp, $fp, -16", "ld.d $ra, $sp, 8", "ld.d $fp, $sp, 0", "addi.d $sp, $sp, 16", "ret",
        ".cfi_endproc",
    );
}
