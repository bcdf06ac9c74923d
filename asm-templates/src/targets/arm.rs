//! 32-bit Arm Linux with hardware floating point, after Arm's *Procedure Call Standard for the Arm
//! Architecture* (AAPCS32) and *Exception Handling ABI for the Arm Architecture* (EHABI).
//!
//! - r4 to r11 and d8 to d15 belong to the caller. `clobber_abi` covers d16 to d31.
//! - There is no red zone: see `aarch64`.
//! - `mov pc` leaves the return predictor alone. Given an even address it stays in the instruction
//!   set that it is in, so `thumb` shares this text.

use crate::{FloatControl, Linked, Registers, Switch, Target, Trampoline, Unwind};

/// Thumb's `adr` rounds pc down to four bytes, and the assembler takes the function to be aligned
/// to as many. This makes it so. The padding is never run.
const ALIGN: &str = ".p2align 2";

pub(super) const TARGET: Target = Target {
    name: "arm",
    arch: "arm",
    systems: &["linux"],
    triples: &["arm*eabihf"],
    word: 4,
    aliases: &[("fp", "r11")],
    hazards: &[],
    registers: Registers {
        from: "r0",
        data: "r1",
        hook: "r2",
        to: "r3",
        slot: "r4",
        clobber_abi: Some("C"),
        clobbers: &[
            "r4", "r5", "r7", "r8", "r9", "r10", "d8", "d9", "d10", "d11", "d12", "d13", "d14",
            "d15",
        ],
    },
    switch: Switch {
        save: &["mov r12, sp", "adr lr, 2f", "push {{r6, {fp}, lr}}"],
        save_moves_stack_pointer: true,
        hand_over: &["mov r0, r12"],
        store: &["str r12, [r4]"],
        enter: &["ldmdb r3, {{r6, {fp}, r12}}", "mov sp, r3", "mov pc, r12", ALIGN],
        landing_pad: &[],
    },
    linked: Linked {
        save_resumer: &[
            "adr r12, 2f + 1",
            "str sp, [r0, #{RESUMER_STACK_POINTER}]",
            "str {fp}, [r0, #{RESUMER_FRAME_POINTER}]",
            "str r6, [r0, #{RESUMER_SPARE}]",
            "str r12, [r0, #{RESUMER_ADDRESS}]",
            "str r12, [r0, #{STATE}]",
        ],
        save_callee: &[
            "adr r12, 2f",
            "mov lr, #0",
            "str sp, [r0, #{CALLEE_STACK_POINTER}]",
            "str {fp}, [r0, #{CALLEE_FRAME_POINTER}]",
            "str r6, [r0, #{CALLEE_SPARE}]",
            "str lr, [r0, #{RESUMER_ADDRESS}]",
            "str r12, [r0, #{STATE}]",
        ],
        load: &[
            "ldr r12, [r0, #{OTHER_STACK_POINTER}]",
            "ldr {fp}, [r0, #{OTHER_FRAME_POINTER}]",
            "ldr r6, [r0, #{OTHER_SPARE}]",
            "mov sp, r12",
        ],
        clear_from: &["mov r0, #0"],
        jump: &["bic r3, r3, #1", "mov pc, r3", ALIGN],
        before_resumer: &[],
        before_callee: &[],
    },
    trampoline: Trampoline {
        prepare: &["adr lr, 2f", "mov r3, {fp}"],
        jump: &["bx r6", ALIGN],
        trap: "udf #1",
    },
    stack_call: None,
    frame_pointer_bias: 0,
    // A null pc is in no table, and so ends the walk.
    unwind: Unwind::Ehabi {
        root: &[".save {{r11, pc}}", ".setfp r11, sp"],
        linked: &[
            ".save {{sp}}",
            ".pad #8",
            ".save {{r6, pc}}",
            ".pad #4",
            ".save {{r11}}",
            ".setfp r11, sp",
        ],
    },
    read_stack_pointer: "mov {0}, sp",
    float_control: Some(FloatControl {
        save: &["vmrs {1}, fpscr", "str {1}, [{0}]"],
        load: &["ldr {1}, [{0}]", "vmsr fpscr, {1}"],
        initial: 0,
    }),
    interrupts: None,
};
