//! What does not compile. Each file in `ui/` states one guarantee, beside the error that keeps it.
//!
//! Every compiler must refuse every file. The wording is compared only where it was recorded, and
//! there `TRYBUILD=overwrite cargo test --test ui` rewrites it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use fiber_context::{FiberFuture, Generator};
use fiber_test_support::run;

/// How `rustc --version` begins for the compiler that wrote the `.stderr` files, on Linux.
const RECORDED_WITH: &str = "rustc 1.95.";

/// Makes the wording count with any compiler, so that our checks never skip it unnoticed.
const EXACT: &str = "FIBER_TEST_EXACT_ERRORS";

fn wording_counts() -> bool {
    let rustc = env::var_os("RUSTC").unwrap_or("rustc".into());
    let version = run(Command::new(rustc).arg("--version")).output;
    env::var_os(EXACT).is_some() || cfg!(target_os = "linux") && version.starts_with(RECORDED_WITH)
}

fn files(extension: &str) -> Vec<PathBuf> {
    let list = |folder: PathBuf| folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let all = list("tests/ui".into()).filter(|path| path.is_dir()).flat_map(list);
    let found: Vec<_> = all.filter(|path| path.extension() == Some(extension.as_ref())).collect();
    assert!(!found.is_empty());
    found
}

#[test]
fn misuse_does_not_compile() {
    if wording_counts() {
        return trybuild::TestCases::new().compile_fail("tests/ui/**/*.rs");
    }
    // While it rewrites the errors, trybuild fails only for a file that compiles. It gets copies.
    // SAFETY: the other test here reads no variable but through std, which takes a lock.
    unsafe { env::set_var("TRYBUILD", "overwrite") };
    let cases = trybuild::TestCases::new();
    for file in files("rs") {
        let copy = Path::new(env!("CARGO_TARGET_TMPDIR")).join(&file);
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, &copy).unwrap();
        cases.compile_fail(copy);
    }
}

/// Where `rust-src` is installed, such an error also quotes the source.
#[test]
fn no_recorded_error_points_into_the_standard_library() {
    for file in files("stderr") {
        let points_there = fs::read_to_string(&file).unwrap().contains("$RUST/");
        assert!(!points_there, "{} depends on `rust-src`: provoke another error", file.display());
    }
}

/// These stay on their thread too, but the error for sending one points into the standard library.
/// So this compiles only while one impl applies to them, and not two.
const _: () = {
    trait NotSend<Which> {
        const HOLDS: () = ();
    }
    impl<T> NotSend<()> for T {}
    impl<T: Send> NotSend<u8> for T {}

    let () = <Generator<u8> as NotSend<_>>::HOLDS;
    let () = <FiberFuture<u8> as NotSend<_>>::HOLDS;
};
