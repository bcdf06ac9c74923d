//! aarch64 Windows, after Microsoft's *Overview of ARM64 ABI conventions* and *ARM64 exception
//! handling*: `aarch64`, with the thread block of `x86_64_windows`.
//!
//! - x18 addresses the thread block, and is only read.
//! - Unwind codes cannot load sp from a link, so every backtrace ends at its stack's base.

use super::aarch64::TARGET as AARCH64;
use crate::{Lines, Linked, Switch, Target, Unwind};

/// Leaves the context in x9, and sp below the thread block's fields.
const SAVE_THREAD_BLOCK: &str = "\
    mov x9, sp
    sub sp, sp, #64
    ldp x10, x11, [x18, #0x08]
    stp x11, x10, [x9, #{STACK_LIMIT}]
    ldr x10, [x18, #0x1478]
    ldr w11, [x18, #0x1748]
    stp x11, x10, [x9, #{GUARANTEED_BYTES}]
    ldr x10, [x18]
    stur x10, [x9, #{EXCEPTION_LIST}]";

/// From the context in x9.
const LOAD_THREAD_BLOCK: &str = "\
    ldp x11, x10, [x9, #{STACK_LIMIT}]
    stp x10, x11, [x18, #0x08]
    ldp x11, x10, [x9, #{GUARANTEED_BYTES}]
    str x10, [x18, #0x1478]
    str w11, [x18, #0x1748]
    ldur x10, [x9, #{EXCEPTION_LIST}]
    str x10, [x18]";

/// Unwind rules that take the return address from the link's `RESUMER_ADDRESS`. This target never
/// writes that slot, so it is null and ends the walk.
const END_OF_STACK: Lines = &["nop", ".seh_save_reg x30, {RESUMER_ADDRESS}", "nop", ".seh_set_fp"];

pub(super) const TARGET: Target = Target {
    name: "aarch64_windows",
    systems: &["windows"],
    switch: Switch {
        save: &[
            SAVE_THREAD_BLOCK,
            "adr x10, 2f",
            "stp x29, x10, [x9, #{FRAME_POINTER}]",
            "stur x19, [x9, #{SPARE}]",
        ],
        enter: &[
            "mov x9, x3",
            LOAD_THREAD_BLOCK,
            "ldp x29, x16, [x3, #{FRAME_POINTER}]",
            "ldur x19, [x3, #{SPARE}]",
            "mov sp, x3",
            "br x16",
        ],
        ..AARCH64.switch
    },
    linked: Linked {
        save_resumer: &[
            SAVE_THREAD_BLOCK,
            "adr x10, 2f + 1",
            "str x9, [x0, #{RESUMER_STACK_POINTER}]",
            "str x19, [x0, #{RESUMER_SPARE}]",
            "stp x29, x10, [x0, #{RESUMER_FRAME_POINTER}]",
        ],
        save_callee: &[
            SAVE_THREAD_BLOCK,
            "adr x10, 2f",
            "str x9, [x0, #{CALLEE_STACK_POINTER}]",
            "stp x29, x19, [x0, #{CALLEE_FRAME_POINTER}]",
            "str x10, [x0, #{STATE}]",
        ],
        load: &[
            "ldr x9, [x0, #{OTHER_STACK_POINTER}]",
            LOAD_THREAD_BLOCK,
            "ldr x29, [x0, #{OTHER_FRAME_POINTER}]",
            "ldr x19, [x0, #{OTHER_SPARE}]",
            "mov sp, x9",
        ],
        ..AARCH64.linked
    },
    unwind: Unwind::Seh { root: END_OF_STACK, linked: END_OF_STACK },
    ..AARCH64
};
