//! One file for each processor and calling convention. Read `x86_64_sysv` first: the others state
//! only how they differ.

mod aarch64;
mod aarch64_windows;
mod apple;
mod arm;
mod loongarch64;
mod powerpc64le;
mod riscv32;
mod riscv64;
mod s390x;
mod thumb;
mod x86;
mod x86_64_sysv;
mod x86_64_windows;

/// Every supported target. The first that fits is chosen.
pub const TARGETS: &[&crate::Target] = &[
    &apple::X86_64,
    &apple::AARCH64,
    &x86_64_sysv::TARGET,
    &x86_64_windows::TARGET,
    &x86::TARGET,
    &aarch64::TARGET,
    &aarch64_windows::TARGET,
    &arm::TARGET,
    &thumb::TARGET,
    &riscv64::TARGET,
    &riscv32::TARGET,
    &powerpc64le::TARGET,
    &s390x::TARGET,
    &loongarch64::TARGET,
];
