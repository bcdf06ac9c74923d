// A loan that the resumer could write a short borrow into cannot implement `Lend`.
#![forbid(unsafe_code)]

use std::cell::Cell;

struct Slot;

impl fiber_context::Lend for Slot {
    type Item<'a> = &'a Cell<&'a str>;

    fn shorten<'short, 'long: 'short>(item: Self::Item<'long>) -> Self::Item<'short> {
        item
    }
}

fn main() {}
