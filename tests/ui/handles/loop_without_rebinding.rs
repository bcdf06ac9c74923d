// Each turn of a loop needs the handle that the last one brought back.
use fiber_context::{Fiber, resume};

fn spin(fiber: Fiber) {
    loop {
        let _next = resume!(fiber);
    }
}

fn main() {}
