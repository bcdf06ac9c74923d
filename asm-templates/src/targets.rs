//! One file for each processor and calling convention. Read `x86_64_sysv` first: the others state
//! only how they differ.

mod aarch64;
mod riscv64;
mod x86_64_sysv;
mod x86_64_windows;

/// Every supported target.
pub const TARGETS: &[&crate::Target] =
    &[&x86_64_sysv::TARGET, &x86_64_windows::TARGET, &aarch64::TARGET, &riscv64::TARGET];
