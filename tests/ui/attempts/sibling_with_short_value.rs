// A peer cannot carry a borrow that is shorter than its coroutine expects.
#![forbid(unsafe_code)]

use fiber_context::Sibling;

fn shorten<'short>(peer: Sibling<&'static str>) -> Sibling<&'short str> {
    peer
}

fn main() {}
