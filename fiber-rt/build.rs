//! Refuses a target that has no switch, with one error, and detects AddressSanitizer, whose `cfg`
//! stable Rust cannot test.

use std::env;

use fiber_asm_templates::{TARGETS, Target};

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(address_sanitizer)");

    let cfg = |name: &str| env::var(format!("CARGO_CFG_{name}")).unwrap_or_default();
    let (arch, system, width) = (cfg("TARGET_ARCH"), cfg("TARGET_OS"), cfg("TARGET_POINTER_WIDTH"));
    if Target::find(&arch, &system, &width).is_none() {
        let supported: Vec<String> = TARGETS
            .iter()
            .map(|target| format!("{} {}", target.arch, target.systems.join("/")))
            .collect();
        println!(
            "cargo::error=fiber-context has no context switch for {width}-bit {arch} {system}. \
             It supports 64-bit {}. Its docs/porting.md tells how to add a target.",
            supported.join(", ")
        );
    }
    if cfg("SANITIZE").split(',').any(|name| name == "address") {
        println!("cargo::rustc-cfg=address_sanitizer");
    }
}
