// An item that takes the place of an expansion's local cannot change the type of a switch.
use std::marker::PhantomData as types;

use fiber_context::{Fiber, resume_with};

fn transmute(fiber: Fiber<(), usize>) -> &'static u64 {
    let (_, result): (Option<Fiber<(), &u64>>, &u64) = resume_with!(fiber, |main| (Some(main), ()));
    result
}

fn main() {}
