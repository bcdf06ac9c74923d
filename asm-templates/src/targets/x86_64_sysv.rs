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
//!
//! # Between fibers
//!
//! When A resumes B, the parts below make these nine instructions:
//!
//! ```text
//! lea rax, [rip + 2f]       save:       where A will continue,
//! mov [rsp - 8], rax
//! mov [rsp - 16], rbp                   and the two registers that cannot be clobbered
//! mov [rsp - 24], rbx
//! mov rdi, rsp              hand_over:  A's context, which B receives as a `Fiber`
//! mov rbp, [rcx - 16]       enter:      the same in reverse, from B's context in rcx
//! mov rbx, [rcx - 24]
//! mov rsp, rcx                          from here on, this is B's stack
//! jmp [rcx - 8]                         to the `2:` of the block in which B stopped
//! 2:                                    A continues here, when some fiber resumes it
//! ```
//!
//! No instruction touches rsi. It is an input of A's block and an output of B's, and so carries the
//! value across.
//!
//! # Between a coroutine and its resumer
//!
//! The steps are the same, but the registers go to the [link](crate::link), whose address is in rdi.
//! Rust code has read the link's state into rcx before the block, so the block can overwrite it:
//!
//! ```text
//!         resumer                            coroutine
//! save rsp, rbp and rbx
//! state = its own `2:`, odd
//! load the coroutine's three
//! jmp rcx  ------------------------------->  2: runs until it suspends
//!                                            save rsp, rbp and rbx
//!                                            state = its own `2:`, even
//!                                            load the resumer's three
//! 2: has the yielded value  <--------------  jmp rcx
//! ```
//!
//! # The first switch to a stack
//!
//! That jump leads to the trampoline, with the entry function in rbx and the stack's header in rbp.
//! rdi, rsi and rdx are the first three arguments of the C convention, so the entry function gets
//! `from`, `data` and `hook` with no moves. The trampoline adds the header as the fourth, pushes a
//! return address and jumps. The entry function never returns: it ends with a switch that saves
//! nothing. The return address is there for unwinders, which it leads to the trampoline's rules.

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
        // Memory writes limit the speed of a generator's loop. Such a loop resumes with the same rsp
        // each time, so rsp is written only if it has changed, at `4:` below.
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
        // x86 code may start at any byte. So padding puts the resumer's label at an odd address and
        // the callee's at an even one, and `jump` needs no masking. The padding is never run.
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
        // The caller's stack may lie at a lower address, which gdb accepts only from a signal frame.
        // But above a signal frame, unwinders look up the return address itself instead of the byte
        // before it, and so would miss the caller's entry for this call. So the rules name a dummy
        // caller, at `2:` below. It never runs, and its own ordinary rules lead to the real caller.
        ".cfi_signal_frame",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        "lea rax, [rip + 2f]",
        "mov [rsp - 8], rax",
        ".cfi_def_cfa rbp, 0",
        ".cfi_restore rbp",
        // Change stacks. rbp keeps the old stack pointer, which `leave` restores.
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
        // LLVM's unwinder looks up the byte before the label even above a signal frame.
        "ud2",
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
