// Outside a scope, neither a fiber nor an injected function can borrow.
use fiber_context::{Fiber, resume_with};

fn entry() -> Fiber<(), usize> {
    let local = String::new();
    Fiber::new(|caller, ()| (caller.unwrap(), local.len()))
}

fn injected(fiber: Fiber<usize>) {
    let local = String::new();
    let _ = resume_with!(fiber, |caller| (Some(caller), local.len()));
}

fn value() {
    let local = String::new();
    let _ = Fiber::<&str>::new(|caller, text| (caller.unwrap(), text)).resume(&local);
}

fn main() {}
