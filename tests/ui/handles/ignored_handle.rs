// Ignoring a handle would end its fiber, so it takes an explicit `let _` or `drop`.
#![deny(unused_must_use)]
use fiber_context::{Fiber, resume};

fn make() -> Fiber {
    Fiber::new(|caller, ()| (caller.unwrap(), ()))
}

fn main() {
    make();
    make().resume(());
    resume!(make());
    resume!(make(), ());
}
