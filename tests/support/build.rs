//! Compiles the C side of the tests.
//!
//! Cargo builds this crate for the examples too, which call none of it. So a failure is only a
//! warning here, and an error when a test is linked.

use std::env;

fn variable(name: &str) -> String {
    env::var(name).expect("cargo sets it")
}

fn compile(build: &cc::Build, library: &str) {
    if let Err(error) = build.try_compile(library) {
        println!("cargo::warning=the tests will not link without their C and C++: {error}");
        // No such file exists, so cargo tries again at each build.
        println!("cargo::rerun-if-changed=c/not-compiled");
    }
}

fn main() {
    println!("cargo::rerun-if-changed=c");
    println!("cargo::rustc-env=TARGET={}", variable("TARGET"));

    let system = variable("CARGO_CFG_TARGET_OS");
    let mut c = cc::Build::new();
    c.file("c/floats.c").opt_level(2);
    if system != "windows" {
        c.files(["c/posix.c", "c/registers.c"]);
        c.force_frame_pointer(false).flag("-fomit-frame-pointer");
    }
    if system == "linux" {
        c.file("c/linux.c");
    }
    compile(&c, "fiber_test_support");

    // Only the host has a C++ compiler. Apple's clang long took C++98 for its default.
    if variable("TARGET") == variable("HOST") && system != "windows" {
        compile(cc::Build::new().cpp(true).std("c++17").file("c/exceptions.cpp"), "fiber_test_cxx");
    }
}
