//! Unwinding under every optimiser setting, and builds that cannot unwind.

use std::process::Command;

use fiber_test_support::{Fixture, run};

#[test]
fn an_injected_panic_unwinds_at_every_optimisation_level() {
    let levels = ["0", "1", "2", "3", "s", "z"].map(|level| ("OPT_LEVEL", level));
    for (setting, value) in levels.into_iter().chain([("LTO", "thin"), ("LTO", "fat")]) {
        let program = Fixture::program("injected_panic").profile(setting, value).build();
        assert_eq!(
            run(&mut Command::new(program)).output,
            "captured frame caught entry None\n",
            "{setting}={value}"
        );
    }
}

#[test]
fn with_panic_abort_only_what_needs_unwinding_aborts() {
    let abort = || Fixture::program("panic_abort").profile("PANIC", "abort");
    let builds = [
        abort().profile("OPT_LEVEL", "0"),
        abort().profile("LTO", "fat"),
        abort().env("RUSTFLAGS", "-Cforce-unwind-tables=no"),
    ];
    for program in builds.map(Fixture::build) {
        let case = |name| run(Command::new(&program).arg(name));
        assert_eq!(
            case("without-unwinding").assert_success().output,
            "unstarted generator sink future symmetric end\n"
        );
        case("half-used-generator")
            .assert_abort()
            .assert_says("panic = \"abort\"")
            .assert_says("`try_suspend`");
        case("suspended-fiber").assert_abort().assert_says("a suspended fiber was dropped");
        case("unwind-fiber").assert_abort().assert_says("`unwind_fiber`");
    }
}

#[test]
fn with_panic_abort_a_blocked_task_is_leaked_and_cannot_be_cancelled() {
    let arguments =
        ["--package=fiber-fixtures", "--features=fiber-tasks", "--bin=panic_abort_tasks"];
    let program = Fixture::of(&arguments, "panic_abort_tasks").profile("PANIC", "abort").build();
    let case = |name| run(Command::new(&program).arg(name));
    assert_eq!(case("leave").assert_success().output, "end\n");
    assert_eq!(case("deadline").assert_success().output, "Err(TimedOut)\nend\n");
    case("cancel").assert_abort().assert_says("a started task was cancelled");
    case("deadlock").assert_abort().assert_says("deadlock");
}
