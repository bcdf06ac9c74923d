//! riscv64 Linux, after the *RISC-V ABIs Specification*: the register convention, the frame
//! pointer convention, the LP64D calling convention and the DWARF register numbers.
//!
//! - s0 to s11 and fs0 to fs11 belong to the caller. gp and tp are never touched.
//! - `clobber_abi` covers the vector registers, and an `asm!` block their configuration.
//! - There is no red zone: see `aarch64`.
//! - A frame pointer addresses the end of its frame record.
//! - Jumps go through t2. A jump through ra or t0 would pop the return predictor, and one through
//!   any other register would need a landing pad under Zicfilp.

use crate::{FloatControl, Linked, Registers, Switch, Target, Trampoline, Unwind};

pub(super) const TARGET: Target = Target {
    name: "riscv64",
    arch: "riscv64",
    systems: &["linux"],
    triples: &["*"],
    word: 8,
    aliases: &[("load", "ld"), ("store", "sd")],
    hazards: &[],
    registers: Registers {
        from: "a0",
        data: "a1",
        hook: "a2",
        to: "a3",
        slot: "a4",
        clobber_abi: Some("C"),
        clobbers: &[
            "s2", "s3", "s4", "s5", "s6", "s7", "s8", "s9", "s10", "s11", "fs0", "fs1", "fs2",
            "fs3", "fs4", "fs5", "fs6", "fs7", "fs8", "fs9", "fs10", "fs11",
        ],
    },
    switch: Switch {
        save: &[
            "mv t1, sp",
            "addi sp, sp, -32",
            "lla t2, 2f",
            "{store} t2, {RESUME}(t1)",
            "{store} s0, {FRAME_POINTER}(t1)",
            "{store} s1, {SPARE}(t1)",
        ],
        save_moves_stack_pointer: true,
        hand_over: &["mv a0, t1"],
        store: &["{store} t1, 0(a4)"],
        enter: &[
            "{load} t2, {RESUME}(a3)",
            "{load} s0, {FRAME_POINTER}(a3)",
            "{load} s1, {SPARE}(a3)",
            "mv sp, a3",
            "jr t2",
        ],
        landing_pad: &[],
    },
    linked: Linked {
        save_resumer: &[
            "lla t2, 2f + 1",
            "{store} sp, {RESUMER_STACK_POINTER}(a0)",
            "{store} s0, {RESUMER_FRAME_POINTER}(a0)",
            "{store} s1, {RESUMER_SPARE}(a0)",
            "{store} t2, {STATE}(a0)",
        ],
        save_callee: &[
            "lla t2, 2f",
            "{store} sp, {CALLEE_STACK_POINTER}(a0)",
            "{store} s0, {CALLEE_FRAME_POINTER}(a0)",
            "{store} s1, {CALLEE_SPARE}(a0)",
            "{store} t2, {STATE}(a0)",
        ],
        load: &[
            "{load} s0, {OTHER_FRAME_POINTER}(a0)",
            "{load} s1, {OTHER_SPARE}(a0)",
            "{load} sp, {OTHER_STACK_POINTER}(a0)",
        ],
        clear_from: &["li a0, 0"],
        // `jr` ignores the lowest bit.
        jump: &["mv t2, a3", "jr t2"],
        before_resumer: &[],
        before_callee: &[],
    },
    trampoline: Trampoline {
        prepare: &["lla ra, 2f", "addi a3, s0, {FRAME_POINTER}"],
        jump: &["mv t2, s1", "jr t2"],
        trap: "unimp",
    },
    stack_call: None,
    frame_pointer_bias: 16,
    unwind: Unwind::Dwarf { frame_pointer: 8, spare: 9, return_address: 1 },
    read_stack_pointer: "mv {0}, sp",
    float_control: Some(FloatControl {
        save: &["frrm {1}", "sd {1}, 0({0})"],
        load: &["ld {1}, 0({0})", "fsrm {1}"],
        initial: 0,
    }),
    interrupts: None,
};
