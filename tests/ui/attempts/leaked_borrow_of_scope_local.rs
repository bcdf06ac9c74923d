// A coroutine that the scope closes cannot borrow a local of the scope's closure.
#![forbid(unsafe_code)]

fn main() {
    fiber_context::scope(|s| {
        let local = String::new();
        std::mem::forget(s.generator(|y| y.suspend(local.len())));
    });
}
