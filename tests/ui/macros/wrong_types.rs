// A wrong type in a `#[fiber]` function gives one error, on that type.
use fiber_context::{Fiber, Yielder, fiber};

#[fiber]
fn not_a_handle(_count: u32) -> Fiber { loop {} }

#[fiber]
fn first_value_left_out(_caller: Fiber<u8>) -> (Fiber<u8>, u8) { loop {} }

#[fiber]
fn wrong_result(_caller: Fiber) -> u32 { 0 }

#[fiber]
fn last_value_left_out(caller: Fiber<u8, ()>) -> Fiber<u8, ()> { caller }

#[fiber(generator)]
fn generator_with_input(_y: &Yielder<u8, u8>) {}

fn main() {}
