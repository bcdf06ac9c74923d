// A fiber may have started, or hold an `Rc`, so it stays on its thread.
use fiber_context::{Fiber, FiberFuture, Generator};

fn send(_: impl Send) {}
fn share(_: &impl Sync) {}

fn escape(fiber: Fiber, generator: Generator<u8>, future: FiberFuture<u8>) {
    share(&fiber);
    send(fiber);
    send(generator);
    send(future);
}

fn main() {}
