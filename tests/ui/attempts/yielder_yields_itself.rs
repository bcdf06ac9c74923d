// A yielder cannot leave its coroutine as a yielded value.
#![forbid(unsafe_code)]

use std::fmt::Debug;

fn main() {
    fiber_context::scope(|s| {
        s.generator::<&dyn Debug, _>(|y| y.suspend(y)).next();
    });
}
