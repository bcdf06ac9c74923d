//! loongarch64 Linux, after Loongson's *Procedure Call Standard for the LoongArch Architecture*
//! (LP64D) and *DWARF for the LoongArch Architecture*.
//!
//! - fp, s0 to s8 and fs0 to fs7 belong to the caller. tp and r21 are never touched.
//! - The registers of LSX and LASX extend the floating-point ones, and are clobbered with them.
//!   An `asm!` block clobbers the condition flags.
//! - There is no red zone: see `aarch64`.
//! - A frame pointer addresses the end of its frame record.
//! - Only a jump through ra is taken for a return.

use crate::{FloatControl, Linked, Registers, Switch, Target, Trampoline, Unwind};

pub(super) const TARGET: Target = Target {
    name: "loongarch64",
    arch: "loongarch64",
    systems: &["linux"],
    triples: &["*"],
    word: 8,
    aliases: &[],
    hazards: &[],
    registers: Registers {
        from: "$a0",
        data: "$a1",
        hook: "$a2",
        to: "$a3",
        slot: "$a4",
        clobber_abi: Some("C"),
        clobbers: &[
            "$s0", "$s1", "$s2", "$s3", "$s4", "$s5", "$s6", "$s7", "$fs0", "$fs1", "$fs2", "$fs3",
            "$fs4", "$fs5", "$fs6", "$fs7",
        ],
    },
    switch: Switch {
        save: &[
            "move $t0, $sp",
            "addi.d $sp, $sp, -32",
            "la.pcrel $t1, 2f",
            "st.d $t1, $t0, {RESUME}",
            "st.d $fp, $t0, {FRAME_POINTER}",
            "st.d $s8, $t0, {SPARE}",
        ],
        save_moves_stack_pointer: true,
        hand_over: &["move $a0, $t0"],
        store: &["st.d $t0, $a4, 0"],
        enter: &[
            "ld.d $t1, $a3, {RESUME}",
            "ld.d $fp, $a3, {FRAME_POINTER}",
            "ld.d $s8, $a3, {SPARE}",
            "move $sp, $a3",
            "jr $t1",
        ],
        landing_pad: &[],
    },
    linked: Linked {
        save_resumer: &[
            "la.pcrel $t1, 2f",
            "ori $t1, $t1, 1",
            "st.d $sp, $a0, {RESUMER_STACK_POINTER}",
            "st.d $fp, $a0, {RESUMER_FRAME_POINTER}",
            "st.d $s8, $a0, {RESUMER_SPARE}",
            "st.d $t1, $a0, {STATE}",
        ],
        save_callee: &[
            "la.pcrel $t1, 2f",
            "st.d $sp, $a0, {CALLEE_STACK_POINTER}",
            "st.d $fp, $a0, {CALLEE_FRAME_POINTER}",
            "st.d $s8, $a0, {CALLEE_SPARE}",
            "st.d $t1, $a0, {STATE}",
        ],
        load: &[
            "ld.d $fp, $a0, {OTHER_FRAME_POINTER}",
            "ld.d $s8, $a0, {OTHER_SPARE}",
            "ld.d $sp, $a0, {OTHER_STACK_POINTER}",
        ],
        clear_from: &["move $a0, $zero"],
        // A jump to an odd address faults.
        jump: &["bstrins.d $a3, $zero, 0, 0", "jr $a3"],
        before_resumer: &[],
        before_callee: &[],
    },
    trampoline: Trampoline {
        prepare: &["la.pcrel $ra, 2f", "addi.d $a3, $fp, {FRAME_POINTER}"],
        jump: &["jr $s8"],
        trap: "break 1",
    },
    stack_call: None,
    frame_pointer_bias: 16,
    unwind: Unwind::Dwarf { frame_pointer: 22, spare: 31, return_address: 1 },
    read_stack_pointer: "move {0}, $sp",
    float_control: Some(FloatControl {
        save: &["movfcsr2gr {1}, $fcsr0", "st.d {1}, {0}, 0"],
        load: &["ld.d {1}, {0}, 0", "movgr2fcsr $fcsr0, {1}"],
        initial: 0,
    }),
    interrupts: None,
};
