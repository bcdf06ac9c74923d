//! Profilers, memory checkers and the debugger.

use std::path::PathBuf;
use std::process::Command;

use fiber_test_support::{Finished, Fixture, run};

const CLEAN_END: &str = "end after 2 values";

#[test]
fn stack_walks_end_cleanly_at_every_instruction() {
    let program = Fixture::program("walks").env("RUSTFLAGS", "-Cforce-frame-pointers").build();
    run(&mut Command::new(program)).assert_success().assert_says("every walk ended cleanly");
}

#[test]
#[ignore = "needs lld, which is the default linker only since Rust 1.90"]
fn stack_walks_survive_a_linker_that_folds_identical_code() {
    let flags = "-Cforce-frame-pointers -Clink-arg=-Wl,--icf=all";
    let program = Fixture::program("walks").env("RUSTFLAGS", flags).build();
    run(&mut Command::new(program)).assert_success().assert_says("every walk ended cleanly");
}

fn unoptimised_and_optimised(name: &str) -> [Fixture; 2] {
    ["0", "3"]
        .map(|level| Fixture::program(name).profile("OPT_LEVEL", level).profile("DEBUG", "true"))
}

#[test]
#[ignore = "needs Valgrind"]
fn memcheck_is_clean_and_finds_a_planted_bug() {
    for program in unoptimised_and_optimised("checked").map(Fixture::build) {
        let memcheck = |bug: &[&str]| run(Command::new("valgrind").arg(&program).args(bug));
        memcheck(&[])
            .assert_says(CLEAN_END)
            .assert_says("ERROR SUMMARY: 0 errors")
            .assert_omits("switching stacks");
        memcheck(&["use-after-free"])
            .assert_says("Invalid read of size 1")
            .assert_says("ERROR SUMMARY: 1 errors");
    }
}

/// std is not rebuilt, so the sanitizer sees only its generic and inlined code.
fn sanitized(name: &str, sanitizer: &str) -> [PathBuf; 2] {
    let flags = format!("-Zsanitizer={sanitizer} -Cunsafe-allow-abi-mismatch=sanitizer");
    unoptimised_and_optimised(name)
        .map(|fixture| fixture.env("RUSTC_BOOTSTRAP", "1").env("RUSTFLAGS", &flags).build())
}

/// With a sanitizer's locals on the stack, and in its "fake stacks".
const ASAN_OPTIONS: [&str; 2] =
    ["detect_stack_use_after_return=0", "detect_stack_use_after_return=1"];

#[track_caller]
fn assert_clean(run: Finished) {
    assert_eq!(run.assert_success().output.trim(), "the end");
}

#[test]
#[ignore = "needs AddressSanitizer, which is unstable"]
fn address_sanitizer_is_clean_and_finds_planted_bugs() {
    for program in sanitized("checked", "address") {
        for options in ASAN_OPTIONS {
            let sanitized =
                |bug: &[&str]| run(Command::new(&program).env("ASAN_OPTIONS", options).args(bug));
            assert_eq!(sanitized(&[]).assert_success().output.trim(), CLEAN_END);
            sanitized(&["use-after-free"]).assert_says("AddressSanitizer: heap-use-after-free");
            sanitized(&["past-a-local"]).assert_says("AddressSanitizer: stack-buffer-overflow");
        }
    }
    for program in sanitized("sanitized", "address") {
        for options in ASAN_OPTIONS {
            let sanitized =
                |work: &[&str]| run(Command::new(&program).env("ASAN_OPTIONS", options).args(work));
            assert_clean(sanitized(&["many", "3000"]));
            assert_clean(sanitized(&["unusual"]));
            assert_clean(sanitized(&["exit", "0"]));
            sanitized(&["exit", "1000"]).assert_says("2000 byte(s) leaked in 2 allocation(s)");
        }
        run(Command::new(&program).env("ASAN_OPTIONS", ASAN_OPTIONS[1]).arg("after-return"))
            .assert_says("AddressSanitizer: stack-use-after-return");
    }
}

#[test]
#[ignore = "needs ThreadSanitizer, which is unstable"]
fn thread_sanitizer_is_clean_after_millions_of_fibers_and_finds_a_planted_race() {
    // Each round makes three fibers.
    for (program, rounds) in sanitized("sanitized", "thread").into_iter().zip(["3000", "1100000"]) {
        let sanitized = |work: &[&str]| run(Command::new(&program).args(work));
        assert_clean(sanitized(&["many", rounds]));
        assert_clean(sanitized(&["unusual"]));

        let race = sanitized(&["race"]);
        race.assert_says("ThreadSanitizer: data race").assert_says("reported 1 warnings");
        // The two accesses have their own calls, and none of the fibers before them.
        let accesses = race.output.split_once("Location is").unwrap().0;
        assert_eq!(accesses.matches("sanitized::racing_write ").count(), 2, "{race}");
        assert!(!accesses.contains("sanitized::many"), "{race}");
    }
}

/// Runs the debuggee up to its first stop, and then the commands.
fn debug(fixture: Fixture, commands: &[&str]) -> Finished {
    let mut gdb = Command::new("gdb");
    gdb.args(["-nx", "-batch", "-x", concat!(env!("CARGO_MANIFEST_DIR"), "/tools/fibers.py")]);
    for command in ["break stop_here", "run"].iter().chain(commands) {
        gdb.args(["-ex", command]);
    }
    run(gdb.arg(fixture.build()))
}

#[track_caller]
fn assert_in_order(text: &str, parts: &[&str]) {
    let found = parts.iter().try_fold(text, |rest, part| Some(rest.split_once(part)?.1));
    assert!(found.is_some(), "expected {parts:?} in:\n{text}");
}

#[test]
#[ignore = "needs gdb"]
fn gdb_walks_into_a_coroutines_resumer_and_ends_at_a_fibers_base() {
    for fixture in unoptimised_and_optimised("debuggee") {
        let session = debug(fixture, &["backtrace", "continue", "echo SECOND\\n", "backtrace"]);
        let (coroutine, fiber) = session
            .assert_omits("Backtrace stopped")
            .assert_omits("??")
            .output
            .split_once("SECOND")
            .unwrap();
        assert_in_order(
            coroutine,
            &["#0", "debuggee::running", "debuggee::resumer", "debuggee::main"],
        );
        assert_in_order(fiber, &["debuggee::symmetric", "fiber_base"]);
        assert!(!fiber.contains("debuggee::main"), "{fiber}");
    }
}

#[test]
#[ignore = "needs gdb"]
fn the_gdb_script_lists_suspended_fibers_with_their_backtraces() {
    let without_debug_info = Fixture::program("debuggee");
    for fixture in unoptimised_and_optimised("debuggee").into_iter().chain([without_debug_info]) {
        let session = debug(fixture, &["fibers", "echo END\\n", "delete", "continue"]);
        session.assert_says("3 suspended").assert_says("the debuggee ran on");
        let listing = session.output.split_once("END").unwrap().0;
        let entries: Vec<&str> = listing.split("\n* ").skip(1).collect();
        let [sleeper, paused, unstarted] = entries[..] else { panic!("{listing}") };
        assert_in_order(sleeper, &["fiber on", "debuggee::waits_now", "fiber_base"]);
        assert!(!sleeper.contains("waits_early"), "{sleeper}");
        assert_in_order(paused, &["coroutine on", "run_coroutine"]);
        assert_in_order(unstarted, &["fiber on", "not started"]);
    }
}
