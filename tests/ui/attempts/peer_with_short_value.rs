// A peer cannot carry a borrow that is shorter than its coroutine expects.
#![forbid(unsafe_code)]

use fiber_context::Peer;

fn shorten<'short>(peer: Peer<&'static str>) -> Peer<&'short str> {
    peer
}

fn main() {}
