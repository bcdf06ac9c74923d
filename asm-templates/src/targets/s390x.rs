//! s390x Linux, after IBM's *ELF Application Binary Interface s390x Supplement*: registers, the
//! stack frame, process initialisation and the DWARF definition. It is big-endian.
//!
//! - r6 to r13, r15 and f8 to f15 belong to the caller. a0 and a1 are never touched. `clobber_abi`
//!   covers the vector registers and the other access registers.
//! - `asm!` reserves only r11 and r15, so the choice of r13 as the spare is free.
//! - There is no red zone: see `aarch64`. The stack pointer is aligned to only 8 bytes.
//! - A callee saves registers in the 160 bytes above its caller's r15, so the trampoline makes a
//!   frame of that size. Its back chain is null: walks by back chain end at the base of a coroutine
//!   too.
//! - An instruction's address is even. `larl` cannot form an odd one, and a branch to one faults.

use crate::{FloatControl, Linked, Registers, Switch, Target, Trampoline, Unwind};

pub(super) const TARGET: Target = Target {
    name: "s390x",
    arch: "s390x",
    systems: &["linux"],
    triples: &["*"],
    word: 8,
    aliases: &[],
    hazards: &[],
    registers: Registers {
        from: "r2",
        data: "r3",
        hook: "r4",
        to: "r5",
        slot: "r6",
        clobber_abi: Some("C"),
        clobbers: &[
            "r6", "r7", "r8", "r9", "r10", "r12", "f8", "f9", "f10", "f11", "f12", "f13", "f14",
            "f15",
        ],
    },
    switch: Switch {
        save: &[
            "lgr %r1, %r15",
            "aghi %r15, -24",
            "larl %r0, 2f",
            "stg %r0, {RESUME}(%r1)",
            "stg %r11, {FRAME_POINTER}(%r1)",
            "stg %r13, {SPARE}(%r1)",
        ],
        save_moves_stack_pointer: true,
        hand_over: &["lgr %r2, %r1"],
        store: &["stg %r1, 0(%r6)"],
        enter: &[
            "lg %r1, {RESUME}(%r5)",
            "lg %r11, {FRAME_POINTER}(%r5)",
            "lg %r13, {SPARE}(%r5)",
            "lgr %r15, %r5",
            "br %r1",
        ],
        landing_pad: &[],
    },
    linked: Linked {
        save_resumer: &[
            "larl %r0, 2f",
            "oill %r0, 1",
            "stg %r15, {RESUMER_STACK_POINTER}(%r2)",
            "stg %r11, {RESUMER_FRAME_POINTER}(%r2)",
            "stg %r13, {RESUMER_SPARE}(%r2)",
            "stg %r0, {STATE}(%r2)",
        ],
        save_callee: &[
            "larl %r0, 2f",
            "stg %r15, {CALLEE_STACK_POINTER}(%r2)",
            "stg %r11, {CALLEE_FRAME_POINTER}(%r2)",
            "stg %r13, {CALLEE_SPARE}(%r2)",
            "stg %r0, {STATE}(%r2)",
        ],
        load: &[
            "lg %r11, {OTHER_FRAME_POINTER}(%r2)",
            "lg %r13, {OTHER_SPARE}(%r2)",
            "lg %r15, {OTHER_STACK_POINTER}(%r2)",
        ],
        clear_from: &["lghi %r2, 0"],
        jump: &["nill %r5, 0xfffe", "br %r5"],
        before_resumer: &[],
        before_callee: &[],
    },
    trampoline: Trampoline {
        prepare: &[
            // `DW_CFA_val_offset r15, 0`. Only here must unwinders be told that the next frame's
            // stack pointer is the CFA.
            ".cfi_escape 0x14, 15, 0",
            "aghi %r15, -160",
            "mvghi 0(%r15), 0",
            "larl %r14, 2f",
            "lgr %r5, %r11",
        ],
        jump: &["br %r13"],
        // Opcode 0 is invalid, so it faults.
        trap: ".short 0",
    },
    stack_call: None,
    frame_pointer_bias: 0,
    unwind: Unwind::Dwarf { frame_pointer: 11, spare: 13, return_address: 14 },
    read_stack_pointer: "lgr {0}, %r15",
    // Either operand may be r0, which cannot hold an address. So r1 is borrowed.
    float_control: Some(FloatControl {
        save: &["lgr {1}, %r1", "lgr %r1, {0}", "stfpc 4(%r1)", "lgr %r1, {1}"],
        load: &["lgr {1}, %r1", "lgr %r1, {0}", "lfpc 4(%r1)", "lgr %r1, {1}"],
        initial: 0,
    }),
    interrupts: None,
};
