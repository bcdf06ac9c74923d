//! Little-endian powerpc64 Linux, after OpenPOWER's *64-Bit ELF V2 ABI Specification*: register
//! roles, the stack frame, the protected zone, function entry points and the DWARF numbers.
//!
//! - r14 to r31, f14 to f31, v20 to v31 and cr2 to cr4 belong to the caller. r13 is never touched.
//! - r2 addresses the table of contents, which differs between shared objects. A switch keeps it
//!   where a call to another object would, at 24(r1).
//! - The frame lies in the protected zone, the 288 bytes below r1. See `x86_64_sysv`.
//! - A callee writes to the 32 bytes above its caller's r1, so the trampoline makes a frame of that
//!   size. Its back chain is null: walks by back chain end at the base of a coroutine too.
//! - `bcl 20, 31` to the next instruction reads the program counter, and is the one form of call
//!   that the return predictor ignores.

use crate::{Linked, Registers, Switch, Target, Trampoline, Unwind};

const SAVE_TOC: &str = "std %r2, 24(%r1)";

/// Puts the address of the label `2f` in r11.
const LOAD_LABEL: &str = "bcl 20, 31, 3f\n3: mflr %r11\naddi %r11, %r11, 2f - 3b";

pub(super) const TARGET: Target = Target {
    name: "powerpc64le",
    arch: "powerpc64",
    systems: &["linux"],
    // With musl, the libc crate has no `ucontext_t`.
    triples: &["powerpc64le*gnu"],
    word: 8,
    aliases: &[],
    hazards: &[],
    registers: Registers {
        from: "r3",
        data: "r4",
        hook: "r5",
        to: "r6",
        slot: "r7",
        clobber_abi: Some("C"),
        clobbers: &[
            "r14", "r15", "r16", "r17", "r18", "r19", "r20", "r21", "r22", "r23", "r24", "r25",
            "r26", "r27", "r28", "r29", "f14", "f15", "f16", "f17", "f18", "f19", "f20", "f21",
            "f22", "f23", "f24", "f25", "f26", "f27", "f28", "f29", "f30", "f31", "v20", "v21",
            "v22", "v23", "v24", "v25", "v26", "v27", "v28", "v29", "v30", "v31", "cr2", "cr3",
            "cr4",
        ],
    },
    switch: Switch {
        save: &[
            SAVE_TOC,
            LOAD_LABEL,
            "std %r11, {RESUME}(%r1)",
            "std %r31, {FRAME_POINTER}(%r1)",
            "std %r30, {SPARE}(%r1)",
        ],
        save_moves_stack_pointer: false,
        hand_over: &["mr %r3, %r1"],
        store: &["std %r1, 0(%r7)"],
        enter: &[
            "ld %r11, {RESUME}(%r6)",
            "mtctr %r11",
            "ld %r31, {FRAME_POINTER}(%r6)",
            "ld %r30, {SPARE}(%r6)",
            "mr %r1, %r6",
            "bctr",
        ],
        // Restores r2. On a new stack it loads junk, but the entry function computes its own r2.
        landing_pad: &["ld %r2, 24(%r1)"],
    },
    linked: Linked {
        save_resumer: &[
            SAVE_TOC,
            LOAD_LABEL,
            "ori %r11, %r11, 1",
            "std %r1, {RESUMER_STACK_POINTER}(%r3)",
            "std %r31, {RESUMER_FRAME_POINTER}(%r3)",
            "std %r30, {RESUMER_SPARE}(%r3)",
            "std %r11, {STATE}(%r3)",
        ],
        save_callee: &[
            SAVE_TOC,
            LOAD_LABEL,
            "std %r1, {CALLEE_STACK_POINTER}(%r3)",
            "std %r31, {CALLEE_FRAME_POINTER}(%r3)",
            "std %r30, {CALLEE_SPARE}(%r3)",
            "std %r11, {STATE}(%r3)",
        ],
        load: &[
            "ld %r31, {OTHER_FRAME_POINTER}(%r3)",
            "ld %r30, {OTHER_SPARE}(%r3)",
            "ld %r1, {OTHER_STACK_POINTER}(%r3)",
        ],
        clear_from: &["li %r3, 0"],
        // `bctr` ignores the two lowest bits.
        jump: &["mtctr %r6", "bctr"],
        before_resumer: &[],
        before_callee: &[],
    },
    trampoline: Trampoline {
        prepare: &["li %r0, 0", "stdu %r0, -32(%r1)", LOAD_LABEL, "mtlr %r11", "mr %r6, %r31"],
        // A function's global entry point computes r2 from its own address in r12.
        jump: &["mr %r12, %r30", "mtctr %r12", "bctr"],
        trap: "trap",
    },
    stack_call: None,
    frame_pointer_bias: 0,
    unwind: Unwind::Dwarf { frame_pointer: 31, spare: 30, return_address: 65 },
    read_stack_pointer: "mr {0}, %r1",
    // The control register is read through a floating-point register, which `FloatControl` cannot
    // express. `fiber-rt` has the code.
    float_control: None,
    interrupts: None,
};
