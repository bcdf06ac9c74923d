//! APX adds registers that `asm!` cannot declare clobbered.

use fiber_test_support::Fixture;

fn uses_apx_registers(assembly: &str) -> bool {
    (16..32).any(|number| assembly.contains(&format!("%r{number}")))
}

#[test]
#[ignore = "depends on the version of LLVM"]
fn a_build_with_apx_is_refused_with_the_flag_that_turns_it_off() {
    for flags in ["-Ctarget-cpu=diamondrapids", "-Ctarget-cpu=novalake", "-Ctarget-feature=+apxf"] {
        let refusal = Fixture::program("pressure").env("RUSTFLAGS", flags).refusal();
        refusal.assert_says("with APX on").assert_says("`-Ctarget-feature=-apxf`");
    }
}

#[test]
#[ignore = "depends on the version of LLVM"]
fn that_flag_keeps_values_out_of_its_registers() {
    let flags = "-Ctarget-cpu=diamondrapids -Ctarget-feature=-apxf";
    let assembly = Fixture::program("pressure").env("RUSTFLAGS", flags).assembly("-Cdebuginfo=0");
    assert!(assembly.contains("notrack") && !uses_apx_registers(&assembly));
}

/// Once this fails, the compiler knows the registers for clobbered, and the refusal can go.
#[test]
#[ignore = "depends on the version of LLVM"]
fn the_refusal_is_needed() {
    let assembly = Fixture::program("pressure").assembly("-Ctarget-cpu=diamondrapids");
    assert!(uses_apx_registers(&assembly));
}
