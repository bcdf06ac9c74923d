// A wrong option gives one error, on that option.
use fiber_context::{Fiber, fiber};

#[fiber(stack = 4096)]
fn unknown(caller: Fiber) -> Fiber { caller }

#[fiber(stack_size)]
fn no_value(caller: Fiber) -> Fiber { caller }

#[fiber(stack_size = "large")]
fn not_a_number(caller: Fiber) -> Fiber { caller }

#[fiber(generator, coroutine)]
fn two_kinds(y: &fiber_context::Yielder<(), ()>) {}

fn main() {}
