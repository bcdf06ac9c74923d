//! x86_64 on Unix systems, after the *System V Application Binary Interface, AMD64 Architecture
//! Processor Supplement*: 3.2.1 (registers), 3.2.2 (stack frame), 3.2.3 (arguments), 3.4.1
//! (initial state) and the DWARF register numbers. Apple's x86_64 convention is the same in all
//! of these.
//!
//! rbx, rbp and r12 to r15 belong to the caller. The switch saves the first two and declares the
//! rest clobbered, so the compiler spills only what is live. `clobber_abi` covers the registers of
//! AVX-512 and AMX, but not APX's r16 to r31.
//!
//! The frame lies in the red zone, the 128 bytes below rsp that signal handlers leave alone. The
//! compiler keeps nothing there in a function whose `asm!` lacks `nostack`. As rsp does not move,
//! the function's unwind table stays true.

use crate::{FloatControl, Hazard, Linked, Registers, Switch, Target, Trampoline, Unwind};

/// MXCSR in the low half, the x87 control word in the high half.
pub(super) const FLOAT_CONTROL: FloatControl = FloatControl {
    save: &["stmxcsr [{0}]", "fnstcw [{0} + 4]"],
    load: &["ldmxcsr [{0}]", "fldcw [{0} + 4]"],
    initial: 0x037f_0000_1f80,
};

pub(super) const TARGET: Target = Target {
    name: "x86_64_sysv",
    arch: "x86_64",
    systems: &["linux", "android", "macos", "ios", "freebsd"],
    triples: &["*"],
    word: 8,
    aliases: &[],
    hazards: &[Hazard { name: "APX", feature: "apxf", sign: "r16" }],
    registers: Registers {
        from: "rdi",
        data: "rsi",
        hook: "rdx",
        to: "rcx",
        slot: "r8",
        clobber_abi: Some("sysv64"),
        clobbers: &["r12", "r13", "r14", "r15"],
    },
    switch: Switch {
        // Live: rcx = to, rsi = data; for a store also rdi = from, rdx = hook and r8 = slot.
        save: &[
            "lea rax, [rip + 2f]",
            "mov [rsp + {RESUME}], rax",
            "mov [rsp + {FRAME_POINTER}], rbp",
            "mov [rsp + {SPARE}], rbx",
        ],
        save_moves_stack_pointer: false,
        hand_over: &["mov rdi, rsp"],
        store: &["mov [r8], rsp"],
        // Each call site has its own jump, and so its own entry in the branch predictor. `notrack`
        // exempts it from indirect branch tracking, which saves an `endbr64` at the label.
        enter: &[
            "mov rbp, [rcx + {FRAME_POINTER}]",
            "mov rbx, [rcx + {SPARE}]",
            "mov rsp, rcx",
            "notrack jmp qword ptr [rcx + {RESUME}]",
        ],
        // Live: rdi = from, rsi = data, rdx = hook; rsp, rbp and rbx are as they were saved.
        landing_pad: &[],
    },
    // Live: rdi = link, rcx = its state, rsi = data, rdx = more data or the hook.
    linked: Linked {
        // Stores bound the speed, and a consumer's loop always resumes from the same depth.
        save_resumer: &[
            "cmp [rdi + {RESUMER_STACK_POINTER}], rsp",
            "jne 4f",
            "3:",
            "lea rax, [rip + 2f]",
            "mov [rdi + {RESUMER_FRAME_POINTER}], rbp",
            "mov [rdi + {RESUMER_SPARE}], rbx",
            "mov [rdi + {STATE}], rax",
        ],
        save_callee: &[
            "lea rax, [rip + 2f]",
            "mov [rdi + {CALLEE_STACK_POINTER}], rsp",
            "mov [rdi + {CALLEE_FRAME_POINTER}], rbp",
            "mov [rdi + {CALLEE_SPARE}], rbx",
            "mov [rdi + {STATE}], rax",
        ],
        load: &[
            "mov rbp, [rdi + {OTHER_FRAME_POINTER}]",
            "mov rbx, [rdi + {OTHER_SPARE}]",
            "mov rsp, [rdi + {OTHER_STACK_POINTER}]",
        ],
        clear_from: &["xor edi, edi"],
        jump: &["notrack jmp rcx"],
        // The labels themselves are odd and even. The padding is never run.
        before_resumer: &[
            "4:",
            "mov [rdi + {RESUMER_STACK_POINTER}], rsp",
            "jmp 3b",
            ".p2align 1",
            "nop",
        ],
        before_callee: &["nop", ".p2align 1"],
    },
    // Live: as at a landing, with rbp = header, rbx = entry, and rsp a multiple of 16. The push
    // leaves rsp as a call would.
    trampoline: Trampoline {
        prepare: &["lea rax, [rip + 2f]", "push rax", "mov rcx, rbp"],
        jump: &["notrack jmp rbx"],
        trap: "ud2",
    },
    // Live: rdx = the new stack pointer; rdi, rsi, rcx and r8 are passed on.
    stack_call: Some(&[
        // Keeps the code within one cache line.
        ".p2align 5",
        ".cfi_startproc",
        // gdb accepts a caller at a lower address only behind a signal frame. But unwinders take the
        // address in such a caller as exact, and would look it up past the end of its call. So that
        // caller is a stand-in at the label, which is never run and leads to the real one.
        ".cfi_signal_frame",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        "lea rax, [rip + 2f]",
        "mov [rsp - 8], rax",
        ".cfi_def_cfa rbp, 0",
        ".cfi_restore rbp",
        "mov rsp, rdx",
        "mov rdx, rbp",
        "call {0}",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
        ".cfi_startproc",
        ".cfi_def_cfa rbp, 16",
        ".cfi_offset rbp, -16",
        "2:",
        "ud2",
        ".cfi_endproc",
    ]),
    frame_pointer_bias: 0,
    unwind: Unwind::Dwarf { frame_pointer: 6, spare: 3, return_address: 16 },
    read_stack_pointer: "mov {0}, rsp",
    float_control: Some(FLOAT_CONTROL),
    interrupts: None,
};
