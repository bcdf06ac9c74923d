// Moving a started fiber needs `unsafe`.
use fiber_context::Fiber;

fn migrate(fiber: Fiber) {
    let _ = fiber.into_send();
}

fn main() {}
