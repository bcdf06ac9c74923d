//! x86_64 Windows, after Microsoft's *x64 calling convention*, *x64 stack usage* and *x64 exception
//! handling*.
//!
//! - rdi, rsi and xmm6 to xmm15 also belong to the caller. The System V clobber list covers them.
//! - There is no red zone, so rsp moves below the frame before it is written.
//! - Stack probes and exception dispatch read the stack's bounds from the thread block at `gs`, so
//!   those fields travel with the stack. So does the exception list, which only Wine uses on x64.
//! - A callee owns 32 bytes above its return address.

use super::x86_64_sysv::{FLOAT_CONTROL, TARGET as SYSV};
use crate::{FloatControl, Linked, Registers, Switch, Target, Trampoline, Unwind};

/// Leaves the context in r11, and rsp below the thread block's fields.
const SAVE_THREAD_BLOCK: &str = "\
    mov r11, rsp
    lea rsp, [r11 + {EXCEPTION_LIST}]
    mov rax, gs:[0x08]
    mov [r11 + {STACK_BASE}], rax
    mov rax, gs:[0x10]
    mov [r11 + {STACK_LIMIT}], rax
    mov rax, gs:[0x1478]
    mov [r11 + {DEALLOCATION_STACK}], rax
    mov eax, gs:[0x1748]
    mov [r11 + {GUARANTEED_BYTES}], eax
    mov rax, gs:[0x00]
    mov [r11 + {EXCEPTION_LIST}], rax";

/// From the context in r11.
const LOAD_THREAD_BLOCK: &str = "\
    mov rax, [r11 + {STACK_BASE}]
    mov gs:[0x08], rax
    mov rax, [r11 + {STACK_LIMIT}]
    mov gs:[0x10], rax
    mov rax, [r11 + {DEALLOCATION_STACK}]
    mov gs:[0x1478], rax
    mov eax, [r11 + {GUARANTEED_BYTES}]
    mov gs:[0x1748], eax
    mov rax, [r11 + {EXCEPTION_LIST}]
    mov gs:[0x00], rax";

pub(super) const TARGET: Target = Target {
    name: "x86_64_windows",
    systems: &["windows"],
    registers: Registers {
        from: "rcx",
        data: "rdx",
        hook: "r8",
        to: "r9",
        slot: "r10",
        ..SYSV.registers
    },
    switch: Switch {
        save: &[
            SAVE_THREAD_BLOCK,
            "lea rax, [rip + 2f]",
            "mov [r11 + {RESUME}], rax",
            "mov [r11 + {FRAME_POINTER}], rbp",
            "mov [r11 + {SPARE}], rbx",
        ],
        save_moves_stack_pointer: true,
        hand_over: &["mov rcx, r11"],
        store: &["mov [r10], r11"],
        enter: &[
            "mov r11, r9",
            LOAD_THREAD_BLOCK,
            "mov rbp, [r9 + {FRAME_POINTER}]",
            "mov rbx, [r9 + {SPARE}]",
            "mov rax, [r9 + {RESUME}]",
            "mov rsp, r9",
            "jmp rax",
        ],
        landing_pad: &[],
    },
    linked: Linked {
        save_resumer: &[
            SAVE_THREAD_BLOCK,
            "lea rax, [rip + 2f]",
            "mov [rcx + {RESUMER_STACK_POINTER}], r11",
            "mov [rcx + {RESUMER_FRAME_POINTER}], rbp",
            "mov [rcx + {RESUMER_SPARE}], rbx",
            "mov [rcx + {RESUMER_ADDRESS}], rax",
            "mov [rcx + {STATE}], rax",
        ],
        // Windows' unwind data cannot test whether the state is odd. So the resume address also goes
        // to `RESUMER_ADDRESS`, which is null while there is no resumer.
        save_callee: &[
            SAVE_THREAD_BLOCK,
            "lea rax, [rip + 2f]",
            "mov [rcx + {CALLEE_STACK_POINTER}], r11",
            "mov [rcx + {CALLEE_FRAME_POINTER}], rbp",
            "mov [rcx + {CALLEE_SPARE}], rbx",
            "mov qword ptr [rcx + {RESUMER_ADDRESS}], 0",
            "mov [rcx + {STATE}], rax",
        ],
        load: &[
            "mov r11, [rcx + {OTHER_STACK_POINTER}]",
            LOAD_THREAD_BLOCK,
            "mov rbp, [rcx + {OTHER_FRAME_POINTER}]",
            "mov rbx, [rcx + {OTHER_SPARE}]",
            "mov rsp, r11",
        ],
        clear_from: &["xor ecx, ecx"],
        jump: &["jmp r9"],
        before_resumer: &[".p2align 1", "nop"],
        ..SYSV.linked
    },
    trampoline: Trampoline {
        prepare: &["sub rsp, 32", "lea rax, [rip + 2f]", "push rax", "mov r9, rbp"],
        ..SYSV.trampoline
    },
    stack_call: None,
    unwind: Unwind::Seh {
        root: &[".seh_pushreg rbp", ".seh_setframe rbp, 0"],
        // `.seh_pushframe` describes what an interrupt pushes: rip, and rsp three words above it. The
        // link has the resumer's address and stack pointer just so far apart.
        linked: &[
            ".seh_pushframe",
            ".seh_stackalloc 16",
            ".seh_pushreg rbp",
            ".seh_setframe rbp, 0",
            ".seh_savereg rbx, 16",
        ],
    },
    // The x87 unit starts in double precision.
    float_control: Some(FloatControl { initial: 0x027f_0000_1f80, ..FLOAT_CONTROL }),
    ..SYSV
};
