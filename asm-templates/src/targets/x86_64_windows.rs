//! x86_64 Windows, after Microsoft's *x64 calling convention*, *x64 stack usage* and *x64 exception
//! handling*.
//!
//! - rdi, rsi and xmm6 to xmm15 also belong to the caller. The System V clobber list covers them.
//! - There is no red zone, so rsp moves below the frame before it is written.
//! - Stack probes and exception dispatch read the stack's bounds from the thread block at `gs`, so
//!   those fields travel with the stack. So does the exception list, which only Wine uses on x64.
//! - A callee owns 32 bytes above its return address.

use super::x86_64_sysv::TARGET as SYSV;
use crate::{FloatControl, Registers, Switch, Target, Trampoline, Unwind};

pub(super) const TARGET: Target = Target {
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
            "mov r11, rsp",
            "lea rsp, [r11 + {EXCEPTION_LIST}]",
            "lea rax, [rip + 2f]",
            "mov [r11 + {RESUME}], rax",
            "mov [r11 + {FRAME_POINTER}], rbp",
            "mov [r11 + {SPARE}], rbx",
            "mov rax, gs:[0x08]",
            "mov [r11 + {STACK_BASE}], rax",
            "mov rax, gs:[0x10]",
            "mov [r11 + {STACK_LIMIT}], rax",
            "mov rax, gs:[0x1478]",
            "mov [r11 + {DEALLOCATION_STACK}], rax",
            "mov eax, gs:[0x1748]",
            "mov [r11 + {GUARANTEED_BYTES}], eax",
            "mov rax, gs:[0x00]",
            "mov [r11 + {EXCEPTION_LIST}], rax",
        ],
        save_moves_stack_pointer: true,
        hand_over: &["mov rcx, r11"],
        store: &["mov [r10], r11"],
        enter: &[
            "mov rax, [r9 + {STACK_BASE}]",
            "mov gs:[0x08], rax",
            "mov rax, [r9 + {STACK_LIMIT}]",
            "mov gs:[0x10], rax",
            "mov rax, [r9 + {DEALLOCATION_STACK}]",
            "mov gs:[0x1478], rax",
            "mov eax, [r9 + {GUARANTEED_BYTES}]",
            "mov gs:[0x1748], eax",
            "mov rax, [r9 + {EXCEPTION_LIST}]",
            "mov gs:[0x00], rax",
            "mov rbp, [r9 + {FRAME_POINTER}]",
            "mov rbx, [r9 + {SPARE}]",
            "mov rax, [r9 + {RESUME}]",
            "mov rsp, r9",
            "jmp rax",
        ],
        landing_pad: &[],
    },
    trampoline: Trampoline {
        prepare: &["sub rsp, 32", "lea rax, [rip + 2f]", "push rax", "mov r9, rbp"],
        ..SYSV.trampoline
    },
    // Applied once, this pops the header's frame record. For a coroutine that returns into the
    // trampoline with rbp at the resumer's record, which a second application pops.
    unwind: Unwind::Seh(&[".seh_pushreg rbp", ".seh_setframe rbp, 0"]),
    // The x87 unit starts in double precision.
    float_control: FloatControl { initial: 0x027f_0000_1f80, ..SYSV.float_control },
    ..SYSV
};
