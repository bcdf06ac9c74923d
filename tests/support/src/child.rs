//! Runs a part of a test in a process of its own, by running that test again.
//!
//! The closure must be written in the test function, whose name is read from its type.

use std::panic::Location;
use std::process::{self, Command};
use std::{any, env};

use crate::{Finished, run};

/// Names the call that a child is to run.
const CALL: &str = "FIBER_TEST_CHILD";

/// The command that runs this target's programs, such as qemu.
const RUNNER: &str = "FIBER_TEST_RUNNER";

/// What a child prints when it has reached the end of its work.
pub const END_OF_CHILD: &str = "the child reached its end";

/// Whether the tests run under an emulator that has its own idea of system calls and limits.
pub fn is_emulated() -> bool {
    env::var_os(RUNNER).is_some()
}

/// Checks that `body` runs to its end in a new process.
#[track_caller]
pub fn isolated(body: impl FnOnce()) {
    isolated_then(body, |_| {});
}

/// As [`isolated`], and has `check` look at the output.
#[track_caller]
pub fn isolated_then(body: impl FnOnce(), check: impl FnOnce(&Finished)) {
    if let Some(child) = in_child(body) {
        check(child.assert_success().assert_says(END_OF_CHILD));
    }
}

/// Checks that `body` aborts its process, and prints `message`.
#[track_caller]
pub fn expect_abort(message: &str, body: impl FnOnce()) {
    if let Some(child) = in_child(body) {
        child.assert_abort().assert_says(message);
    }
}

/// Runs `body`, which must kill its process, and has `check` look at the remains.
#[track_caller]
pub fn expect_death(body: impl FnOnce(), check: impl FnOnce(&Finished)) {
    if let Some(child) = in_child(body) {
        assert!(!child.status.success(), "{child}");
        check(&child);
    }
}

/// `None` in a child that is meant for another call of the same test.
#[track_caller]
fn in_child<F: FnOnce()>(body: F) -> Option<Finished> {
    let call = Location::caller().to_string();
    match env::var(CALL) {
        Ok(wanted) if wanted == call => {
            body();
            println!("{END_OF_CHILD}");
            process::exit(0)
        }
        Ok(_) => return None,
        Err(_) => {}
    }
    let path = any::type_name::<F>().trim_end_matches("::{{closure}}");
    let (_crate, test) = path.split_once("::").expect("the closure is in a test");

    let mut words: Vec<_> =
        env::var(RUNNER).unwrap_or_default().split_whitespace().map(Into::into).collect();
    words.push(env::current_exe().expect("the test has a path"));
    let mut command = Command::new(&words[0]);
    command
        .args(&words[1..])
        .args([test, "--exact", "--nocapture", "--include-ignored"])
        .env(CALL, call);
    Some(run(command.env("RUST_BACKTRACE", "0")))
}
