// Resuming consumes the handle: no handle stands for a fiber that is running.
use fiber_context::{Fiber, resume};

fn inspect(fiber: Fiber) {
    let _next = resume!(fiber);
    println!("{fiber:?}");
}

fn main() {}
