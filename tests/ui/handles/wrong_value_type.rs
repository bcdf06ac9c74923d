// Values are typed in both directions.
use fiber_context::{Fiber, resume};

fn wrong_input(fiber: Fiber<u32, bool>) {
    let _ = resume!(fiber, "one");
}

fn missing_input(fiber: Fiber<u32, bool>) {
    let _ = resume!(fiber);
}

fn wrong_output(mut slot: Option<Fiber<u32, bool>>) -> u32 {
    let answer = resume!(&mut slot, 1);
    answer
}

fn main() {}
