//! 32-bit x86 Linux, after the *System V Application Binary Interface, Intel386 Architecture
//! Processor Supplement*.
//!
//! - ebx, esi, edi and ebp belong to the caller. The operands take every register that is free.
//! - There is no red zone, so the frame is pushed and popped.
//! - Only a call can read the program counter. One to the next instruction is known to the
//!   processor, and leaves the return predictor alone.
//! - Arguments are passed on the stack, which is aligned to 16 bytes at a call.

use super::x86_64_sysv::FLOAT_CONTROL;
use crate::{Linked, Registers, Switch, Target, Trampoline, Unwind};

/// Pushes the address of the label `2f`. The bytes are `add dword ptr [esp], ..`, as the assembler's
/// Intel syntax takes no difference of labels.
const PUSH_LABEL: &str = "\
    call 3f
    3:
    .byte 0x81, 0x04, 0x24
    .long 2f - 3b";

pub(super) const TARGET: Target = Target {
    name: "x86",
    arch: "x86",
    systems: &["linux"],
    // Older processors may lack SSE.
    triples: &["i686-*"],
    word: 4,
    aliases: &[],
    hazards: &[],
    registers: Registers {
        from: "eax",
        data: "edx",
        hook: "ecx",
        to: "ebx",
        slot: "edi",
        clobber_abi: Some("C"),
        clobbers: &["ebx", "edi"],
    },
    switch: Switch {
        save: &[PUSH_LABEL, "push ebp", "push esi"],
        save_moves_stack_pointer: true,
        hand_over: &["lea eax, [esp + 12]"],
        store: &["lea esi, [esp + 12]", "mov [edi], esi"],
        enter: &[
            "mov ebp, [ebx + {FRAME_POINTER}]",
            "mov esi, [ebx + {SPARE}]",
            "mov edi, [ebx + {RESUME}]",
            "mov esp, ebx",
            "jmp edi",
        ],
        landing_pad: &[],
    },
    linked: Linked {
        save_resumer: &[
            PUSH_LABEL,
            "pop edi",
            "mov [eax + {RESUMER_STACK_POINTER}], esp",
            "mov [eax + {RESUMER_FRAME_POINTER}], ebp",
            "mov [eax + {RESUMER_SPARE}], esi",
            "mov [eax + {STATE}], edi",
        ],
        save_callee: &[
            PUSH_LABEL,
            "pop edi",
            "mov [eax + {CALLEE_STACK_POINTER}], esp",
            "mov [eax + {CALLEE_FRAME_POINTER}], ebp",
            "mov [eax + {CALLEE_SPARE}], esi",
            "mov [eax + {STATE}], edi",
        ],
        load: &[
            "mov ebp, [eax + {OTHER_FRAME_POINTER}]",
            "mov esi, [eax + {OTHER_SPARE}]",
            "mov esp, [eax + {OTHER_STACK_POINTER}]",
        ],
        clear_from: &["xor eax, eax"],
        jump: &["jmp ebx"],
        before_resumer: &[".p2align 1", "nop"],
        before_callee: &["nop", ".p2align 1"],
    },
    trampoline: Trampoline {
        prepare: &["push ebp", "push ecx", "push edx", "push eax", PUSH_LABEL],
        jump: &["jmp esi"],
        trap: "ud2",
    },
    stack_call: None,
    frame_pointer_bias: 0,
    unwind: Unwind::Dwarf { frame_pointer: 5, spare: 6, return_address: 8 },
    read_stack_pointer: "mov {0}, esp",
    float_control: Some(FLOAT_CONTROL),
    interrupts: None,
};
