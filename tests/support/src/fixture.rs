//! Builds programs, for tests of compiler settings and of tools.

use std::env;
use std::ffi::c_int;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Finished, run};

// `File::lock` needs Rust 1.89.
unsafe extern "C" {
    safe fn flock(file: c_int, operation: c_int) -> c_int;
}
const LOCK_EX: c_int = 2;

/// A build of something in `tests/fixtures`, by default optimised.
#[derive(Debug, Default, Hash)]
pub struct Fixture {
    arguments: Vec<String>,
    file: String,
    environment: Vec<(String, String)>,
}

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn directory() -> PathBuf {
    root().join("target/fixtures")
}

impl Fixture {
    /// The program of this name.
    pub fn program(name: &str) -> Self {
        Self::of(
            &["--package", "fiber-fixtures", "--bin", name],
            &format!("{name}{}", env::consts::EXE_SUFFIX),
        )
    }

    /// The file that `cargo build` makes with these arguments.
    pub fn of(arguments: &[&str], file: &str) -> Self {
        let arguments = arguments.iter().map(|&argument| argument.to_owned()).collect();
        Self { arguments, file: file.to_owned(), ..Self::default() }
    }

    /// Overrides a setting of the profile, such as `OPT_LEVEL`.
    pub fn profile(self, setting: &str, value: &str) -> Self {
        self.env(&format!("CARGO_PROFILE_RELEASE_{setting}"), value)
    }

    /// Sets a variable for the build.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Runs a command of cargo's on it. No other build starts until the file is dropped.
    fn cargo(&self, command: &str, for_rustc: &[&str]) -> (Finished, File) {
        fs::create_dir_all(directory()).expect("the target directory is writable");
        let turn =
            File::create(directory().join("turn")).expect("the target directory is writable");
        assert_eq!(flock(turn.as_raw_fd(), LOCK_EX), 0, "files can be locked");

        // With a named target, `RUSTFLAGS` does not apply to the macros.
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(root()).args([command, "--release", "--target", env!("TARGET")]);
        cargo.arg("--target-dir").arg(directory()).args(&self.arguments).args(for_rustc);
        (run(cargo.envs(self.environment.iter().cloned())), turn)
    }

    /// Checks that it does not build, and returns what cargo said.
    #[track_caller]
    pub fn refusal(self) -> Finished {
        let (build, _) = self.cargo("build", &[]);
        assert!(!build.status.success(), "expected a refusal; {build}");
        build
    }

    /// The assembly of its own crate, which alone is compiled with `flag`.
    #[track_caller]
    pub fn assembly(self, flag: &str) -> String {
        // A new name makes cargo compile it again.
        let file = directory().join(format!("{}-{}.s", self.file, std::process::id()));
        let emit = format!("--emit=asm={}", file.display());
        let (build, _turn) = self.cargo("rustc", &["--", flag, "-Ccodegen-units=1", &emit]);
        build.assert_success();
        let assembly = fs::read_to_string(&file).expect("the build made the file");
        fs::remove_file(file).expect("the target directory is writable");
        assembly
    }

    /// Builds it, and returns the path of a copy that no other build overwrites.
    #[track_caller]
    pub fn build(self) -> PathBuf {
        let (build, _turn) = self.cargo("build", &[]);
        build.assert_success();

        let directory = directory();
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        let copy = directory.join(format!("{:x}-{}", hasher.finish(), self.file));
        // A link, as a file that any thread has open for writing cannot be run.
        let _ = fs::remove_file(&copy);
        let built = directory.join(env!("TARGET")).join("release").join(&self.file);
        fs::hard_link(built, &copy).expect("the build made the file");
        copy
    }
}
