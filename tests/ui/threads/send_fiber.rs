// A fiber may have started, or hold an `Rc`, so it stays on its thread.
use fiber_context::Fiber;

fn send(_: impl Send) {}
fn share(_: &impl Sync) {}

fn escape(fiber: Fiber) {
    share(&fiber);
    send(fiber);
}

fn main() {}
