// Each mistake in a `#[fiber]` function gives one error, which says what to write.
use fiber_context::fiber;

#[fiber]
async fn asynchronous(caller: fiber_context::Fiber) -> fiber_context::Fiber { caller }

#[fiber]
const fn constant(caller: fiber_context::Fiber) -> fiber_context::Fiber { caller }

#[fiber]
fn no_parameter() -> fiber_context::Fiber { loop {} }

#[fiber]
fn no_result(caller: fiber_context::Fiber) {}

#[fiber]
fn borrowing(caller: fiber_context::Fiber, text: &str) -> fiber_context::Fiber { caller }

#[fiber]
fn kind_left_out(y: &fiber_context::Yielder<(), u8>) {}

#[fiber(generator)]
fn generator_with_result(y: &fiber_context::Yielder<(), u8>) -> u8 { 0 }

#[fiber]
struct NotAFunction;

struct Machine;

impl Machine {
    #[fiber]
    fn by_reference(&self, caller: fiber_context::Fiber) -> fiber_context::Fiber { caller }
}

fn main() {
    // These add no errors of their own.
    let _ = (asynchronous(), no_parameter(), Machine.by_reference());
}
