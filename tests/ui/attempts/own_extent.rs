// No outside type can claim that its coroutines may borrow.
#![forbid(unsafe_code)]

use fiber_context::Within;

#[derive(Clone, Copy)]
struct Forever;

impl Within<'_> for Forever {}

fn main() {}
