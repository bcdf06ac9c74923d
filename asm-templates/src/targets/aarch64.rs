//! aarch64 on Unix systems, after Arm's *Procedure Call Standard for the Arm 64-bit Architecture*
//! (AAPCS64) and *DWARF for the Arm 64-bit Architecture*, and Apple's *Writing ARM64 code for Apple
//! platforms*.
//!
//! - x19 to x29 and d8 to d15 belong to the caller. `clobber_abi` covers every vector register,
//!   and SVE's predicates. The compiler keeps nothing in SME's state.
//! - x18 is never touched; `clobber_abi` leaves it out where the platform reserves it.
//! - Nothing below sp is safe from a signal. So sp moves before the frame is written, and the
//!   target's frame is read before sp moves above it.
//! - `hint #36` is `bti j`. A jump through x16 may also land on the `bti c` of a function.
//! - The resume address is never in x30 at a `ret`, so it needs no signature. x30 is clobbered,
//!   and the enclosing function signs and checks its own copy against its own sp.

use crate::{FloatControl, Linked, Registers, Switch, Target, Trampoline, Unwind};

pub(super) const TARGET: Target = Target {
    name: "aarch64",
    arch: "aarch64",
    systems: &["linux", "android", "macos", "ios", "freebsd"],
    triples: &["*"],
    word: 8,
    aliases: &[],
    hazards: &[],
    registers: Registers {
        from: "x0",
        data: "x1",
        hook: "x2",
        to: "x3",
        slot: "x4",
        clobber_abi: Some("C"),
        clobbers: &["x20", "x21", "x22", "x23", "x24", "x25", "x26", "x27", "x28"],
    },
    switch: Switch {
        save: &[
            "mov x9, sp",
            "sub sp, sp, #32",
            "adr x10, 2f",
            "stp x29, x10, [x9, #{FRAME_POINTER}]",
            "stur x19, [x9, #{SPARE}]",
        ],
        save_moves_stack_pointer: true,
        hand_over: &["mov x0, x9"],
        store: &["str x9, [x4]"],
        enter: &[
            "ldp x29, x16, [x3, #{FRAME_POINTER}]",
            "ldur x19, [x3, #{SPARE}]",
            "mov sp, x3",
            "br x16",
        ],
        landing_pad: &["hint #36"],
    },
    linked: Linked {
        save_resumer: &[
            "mov x9, sp",
            "adr x10, 2f + 1",
            "str x9, [x0, #{RESUMER_STACK_POINTER}]",
            "str x19, [x0, #{RESUMER_SPARE}]",
            "stp x29, x10, [x0, #{RESUMER_FRAME_POINTER}]",
        ],
        save_callee: &[
            "mov x9, sp",
            "adr x10, 2f",
            "str x9, [x0, #{CALLEE_STACK_POINTER}]",
            "stp x29, x19, [x0, #{CALLEE_FRAME_POINTER}]",
            "str x10, [x0, #{STATE}]",
        ],
        load: &[
            "ldr x9, [x0, #{OTHER_STACK_POINTER}]",
            "ldr x29, [x0, #{OTHER_FRAME_POINTER}]",
            "ldr x19, [x0, #{OTHER_SPARE}]",
            "mov sp, x9",
        ],
        clear_from: &["mov x0, xzr"],
        jump: &["and x16, x3, #-2", "br x16"],
        before_resumer: &[],
        before_callee: &[],
    },
    trampoline: Trampoline {
        prepare: &["adr x30, 2f", "mov x3, x29"],
        jump: &["mov x16, x19", "br x16"],
        trap: "brk #1",
    },
    stack_call: None,
    frame_pointer_bias: 0,
    unwind: Unwind::Dwarf { frame_pointer: 29, spare: 19, return_address: 30 },
    read_stack_pointer: "mov {0}, sp",
    float_control: Some(FloatControl {
        save: &["mrs {1}, fpcr", "str {1}, [{0}]"],
        load: &["ldr {1}, [{0}]", "msr fpcr, {1}"],
        initial: 0,
    }),
    interrupts: None,
};
