// Another thread cannot suspend a coroutine.
use fiber_context::Yielder;

fn send(_: impl Send) {}

fn escape(y: &Yielder<(), ()>) {
    send(y);
}

fn main() {}
