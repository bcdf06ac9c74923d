// A wrong option gives one error, on that option.
use fiber_context::{Fiber, fiber};

#[fiber(stack = 4096)]
fn unknown(caller: Fiber) -> Fiber { caller }

#[fiber(stack_size)]
fn no_value(caller: Fiber) -> Fiber { caller }

#[fiber(stack_size = -1)]
fn not_a_size(caller: Fiber) -> Fiber { caller }

#[fiber(generator, coroutine)]
fn two_kinds(y: &fiber_context::Yielder<(), ()>) {}

fn main() {}
