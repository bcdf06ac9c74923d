//! The machine code of the switch.

use std::process::Command;

use fiber_test_support::{Fixture, run};

/// A function's addresses and instructions.
fn disassemble(function: &str) -> Vec<(u64, String)> {
    let mut objdump = Command::new("objdump");
    objdump.args(["-Mintel", "--no-show-raw-insn", &format!("--disassemble={function}")]);
    let listing = run(objdump.arg(Fixture::program("inlined").build()));
    let parse = |line: &str| {
        let (address, instruction) = line.trim().split_once(":\t")?;
        Some((u64::from_str_radix(address, 16).ok()?, instruction.to_owned()))
    };
    listing.assert_success().output.lines().filter_map(parse).collect()
}

#[test]
fn the_switch_stands_in_the_users_loop_with_no_call() {
    for function in ["by_macro", "by_method", "by_generator"] {
        let code = disassemble(function);
        let switch =
            code.iter().rposition(|(_, text)| text.starts_with("notrack jmp")).expect("a switch");
        assert!(code[switch - 1].1.replace(' ', "").starts_with("movrsp,"), "{code:#x?}");

        // The loop ends at the first branch back to before the switch.
        let (end, start) = (switch..code.len())
            .find_map(|index| {
                let target = code[index].1.strip_prefix('j')?.split_whitespace().nth(1)?;
                Some((
                    index,
                    code[..switch]
                        .iter()
                        .position(|(address, _)| format!("{address:x}") == target)?,
                ))
            })
            .expect("a loop");
        let body = &code[start..=end];
        assert!(
            body.len() <= 20 && body.iter().all(|(_, text)| !text.starts_with("call")),
            "{body:#x?}"
        );
    }
}

/// Instructions and stores for each round, both sides of the switch and their loops included.
const BUDGETS: [(&str, [u64; 2]); 7] = [
    ("macro", [31, 6]),
    ("method", [31, 6]),
    ("generator", [33, 7]),
    ("coroutine", [34, 7]),
    ("sink", [43, 7]),
    ("future", [63, 11]),
    ("create", [86, 19]),
];

#[test]
#[ignore = "needs Valgrind"]
fn instructions_and_stores_stay_within_their_budgets() {
    const ROUNDS: u64 = 100_000;
    let program = Fixture::program("inlined").build();
    let count = |workload: &str, rounds: u64| -> [u64; 2] {
        let mut callgrind = Command::new("valgrind");
        callgrind.args(["--tool=callgrind", "--cache-sim=yes", "--callgrind-out-file=/dev/null"]);
        let report = run(callgrind.arg(&program).args([workload, &rounds.to_string()]));
        let (_, rest) = report.assert_success().output.split_once("Collected : ").expect("a total");
        // The events begin with instructions, loads and stores.
        [0, 2].map(|event| rest.split_whitespace().nth(event).unwrap().parse().unwrap())
    };
    let counts = BUDGETS.map(|(workload, _)| {
        let (once, twice) = (count(workload, ROUNDS), count(workload, 2 * ROUNDS));
        (workload, [0, 1].map(|event| (twice[event] + ROUNDS / 2 - once[event]) / ROUNDS))
    });
    let within = |(counted, budget): (&(_, [u64; 2]), (_, [u64; 2]))| {
        counted.1[0] <= budget.1[0] && counted.1[1] <= budget.1[1]
    };
    assert!(counts.iter().zip(BUDGETS).all(within), "{counts:?} against {BUDGETS:?}");
}
