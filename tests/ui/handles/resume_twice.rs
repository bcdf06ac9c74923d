// A suspension is continued once.
use fiber_context::Fiber;

fn twice(fiber: Fiber<u32>) {
    let _first = fiber.resume(1);
    let _second = fiber.resume(2);
}

fn main() {}
