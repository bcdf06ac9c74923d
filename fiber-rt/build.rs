//! Chooses the back end, and refuses with one error what it cannot serve. Also detects
//! the sanitizers, whose `cfg` stable Rust cannot test.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, fs};

use fiber_asm_templates::{Platform, TARGETS, Target};

/// Keeps more values live across an `asm!` block than any of our targets has named registers.
const PROBE: &str = r#"
    #![no_std]
    #[no_mangle]
    pub unsafe fn probe(place: *mut usize) {
        macro_rules! keep { ($($name:ident)*) => {
            $(let $name = place.read_volatile();)*
            core::arch::asm!("");
            $(place.write_volatile($name);)*
        } }
        keep!(a b c d e f g h i j k l m n o p q r s t u v w x y z);
    }
"#;

/// These keep a second stack, which a switch would have to exchange.
const UNSUPPORTED_SANITIZERS: [&str; 2] = ["safestack", "shadow-call-stack"];

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

fn lists(cfg: &str, value: &str) -> bool {
    variable(&format!("CARGO_CFG_{cfg}")).split(',').any(|item| item == value)
}

fn out_file(name: &str) -> PathBuf {
    PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR")).join(name)
}

fn rustc() -> Command {
    Command::new(env::var_os("RUSTC").expect("cargo sets RUSTC"))
}

/// The `N` of the latest Rust `1.N` whose stable features the compiler is sure to have.
fn rust_minor_version() -> u32 {
    let output = rustc().arg("--version").output().expect("cargo has already run this compiler");
    let version = String::from_utf8_lossy(&output.stdout);
    let minor = version.split('.').nth(1).and_then(|minor| minor.parse::<u32>().ok());
    let minor = minor.unwrap_or_else(|| panic!("`rustc --version` gave {version:?}"));
    // A nightly bears its version's number from before that version's features are stable.
    minor - u32::from(version.contains("-nightly") || version.contains("-dev"))
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    for sanitizer in ["address", "thread"] {
        println!("cargo::rustc-check-cfg=cfg({sanitizer}_sanitizer)");
        if lists("SANITIZE", sanitizer) {
            println!("cargo::rustc-cfg={sanitizer}_sanitizer");
        }
    }
    // Stable Rust shows no `cfg` for this either.
    println!("cargo::rustc-check-cfg=cfg(keyed_locals)");
    if lists("TARGET_OS", "android") || lists("TARGET_OS", "windows") && lists("TARGET_ENV", "gnu")
    {
        println!("cargo::rustc-cfg=keyed_locals");
    }
    println!("cargo::rustc-check-cfg=cfg(has_cold_path)");
    if rust_minor_version() >= 95 {
        println!("cargo::rustc-cfg=has_cold_path");
    }
    match choose().and_then(check_compiler).and_then(check_extensions) {
        Ok(target) => {
            let mut source = target.rust_source();
            if target.arch == "powerpc64" {
                source += include_str!("src/machine/arch/powerpc64_float.rs");
            }
            fs::write(out_file("backend.rs"), source).expect("OUT_DIR is writable");
        }
        Err(refusal) => println!("cargo::error=fiber-context {refusal}"),
    }
}

fn choose() -> Result<&'static Target, String> {
    let triple = &variable("TARGET");
    let [arch, system, pointer_width, endian] = &["ARCH", "OS", "POINTER_WIDTH", "ENDIAN"]
        .map(|name| variable(&format!("CARGO_CFG_TARGET_{name}")));
    Target::find(Platform { triple, arch, system, pointer_width, endian }).ok_or_else(|| {
        let describe = |target: &&Target| {
            let triples = target.triples.join(", ");
            let processor = if triples == "*" { target.arch } else { &triples };
            let order = if target.endian() == "big" { "big-endian " } else { "" };
            format!("{order}{processor} on {}", target.systems.join("/"))
        };
        format!(
            "has no context switch for {pointer_width}-bit {arch} {system} ({triple}, {endian}-endian). \
             It supports these, little-endian unless marked: {}. \
             Its docs/porting.md tells how to add a target.",
            TARGETS.iter().map(describe).collect::<Vec<_>>().join("; ")
        )
    })
}

fn check_compiler(target: &Target) -> Result<&Target, String> {
    match target.newer_rust() {
        Some(minor) if rust_minor_version() < minor => Err(format!(
            "needs Rust 1.{minor} or later on {}, where `asm!` was not stable before.",
            target.name
        )),
        _ => Ok(target),
    }
}

fn check_extensions(target: &Target) -> Result<&Target, String> {
    if let Some(name) = UNSUPPORTED_SANITIZERS.iter().find(|name| lists("SANITIZE", name)) {
        return Err(format!("cannot switch a second stack. Build without `-Zsanitizer={name}`."));
    }
    for hazard in target.hazards {
        // Only a nightly compiler shows these features. It alone may have no `core` for the probe.
        if lists("TARGET_FEATURE", hazard.feature) || probe().contains(hazard.sign) {
            return Err(format!(
                "cannot be built with {} on: the compiler would keep values in its registers across a \
                 switch, and `asm!` cannot declare them clobbered. Add `-Ctarget-feature=-{}` to RUSTFLAGS.",
                hazard.name, hazard.feature
            ));
        }
    }
    Ok(target)
}

/// The assembly of [`PROBE`] under the user's flags, or nothing if it does not compile.
fn probe() -> String {
    let flags = variable("CARGO_ENCODED_RUSTFLAGS");
    if flags.is_empty() {
        return String::new();
    }
    let (source, assembly) = (out_file("probe.rs"), out_file("probe.s"));
    fs::write(&source, PROBE).expect("OUT_DIR is writable");
    let compiled = rustc()
        .args(["--cap-lints=allow", "--crate-type=rlib", "--target", &variable("TARGET")])
        .args(flags.split('\x1f'))
        .args(["-Copt-level=1", "-Ccodegen-units=1", "-Cdebuginfo=0", "--emit=asm", "--out-dir"])
        .args([out_file(""), source])
        .stderr(Stdio::null())
        .status()
        .is_ok_and(|status| status.success());
    if compiled { fs::read_to_string(assembly).unwrap_or_default() } else { String::new() }
}
