// The value of `unwind_fiber` outlives the frames that it unwinds, so it cannot borrow.
use fiber_context::{Fiber, unwind_fiber};

fn leave<'a>(next: Fiber<&'a str>, text: &'a str) -> ! {
    unwind_fiber(next, text)
}

fn main() {}
