// An argument cannot name the locals of the expansion.
#![forbid(unsafe_code)]

use fiber_context::{Fiber, resume};

fn attempt(target: Fiber, mut other: Option<Fiber>) {
    let _ = resume!(target, drop(fiber));
    resume!(&mut other, drop(slot.take()));
}

fn main() {}
