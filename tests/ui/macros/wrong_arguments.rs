// Each mistake in a switch gives one error.
use fiber_context::{Fiber, resume, resume_with};

fn none() {
    resume!();
}

fn too_many(fiber: Fiber<(u8, u8)>) {
    resume!(fiber, 1, 2);
}

fn no_function(fiber: Fiber) {
    resume_with!(fiber);
}

fn not_a_slot(mut fiber: Fiber) {
    resume!(&mut fiber);
}

fn main() {}
