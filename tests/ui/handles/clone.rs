// A stack cannot be copied, so neither can its handle.
use fiber_context::Fiber;

fn fork(fiber: Fiber) -> (Fiber, Fiber) {
    (fiber.clone(), fiber)
}

fn main() {}
