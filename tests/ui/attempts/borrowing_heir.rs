// The value of `unwind_fiber` cannot borrow from the frames that it unwinds.
#![forbid(unsafe_code)]

use fiber_context::{Fiber, unwind_fiber};

fn leave<'a>(next: Fiber<&'a str>, text: &'a str) -> ! {
    unwind_fiber(next, text)
}

fn main() {}
