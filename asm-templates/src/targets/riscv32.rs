//! 32-bit RISC-V on bare metal: `riscv64` with shorter words. Interrupts are masked as in the
//! *RISC-V Instruction Set Manual, Volume II*, for machine mode.

use super::riscv64::TARGET as RISCV64;
use crate::{Interrupts, Target, Unwind};

pub(super) const TARGET: Target = Target {
    name: "riscv32",
    arch: "riscv32",
    systems: &["none"],
    // Only the variants that have atomic instructions and all 32 registers.
    triples: &["riscv32ima*"],
    word: 4,
    aliases: &[("load", "lw"), ("store", "sw")],
    frame_pointer_bias: 8,
    unwind: Unwind::None,
    float_control: None,
    interrupts: Some(Interrupts {
        mask: &["csrrci {0}, mstatus, 8", "andi {0}, {0}, 8"],
        restore: &["csrs mstatus, {0}"],
    }),
    ..RISCV64
};
