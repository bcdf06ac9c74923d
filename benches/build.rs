//! Compiles the peers that are written in C and C++.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=cpp");
    if env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux") {
        cc::Build::new().file("cpp/ucontext.c").opt_level(3).compile("ucontext_peer");
    }
    if env::var_os("CARGO_FEATURE_BOOST").is_some() {
        cc::Build::new()
            .cpp(true)
            .std("c++17")
            .opt_level(3)
            .define("NDEBUG", None)
            .files(["cpp/boost_context.cpp", "cpp/boost_fiber.cpp"])
            .compile("boost_peers");
        // Static, so that Boost pays for no call through the PLT.
        println!("cargo::rustc-link-arg=-l:libboost_fiber.a");
        println!("cargo::rustc-link-arg=-l:libboost_context.a");
    }
}
