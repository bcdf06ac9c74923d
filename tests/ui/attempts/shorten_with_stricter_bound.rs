// `shorten` cannot assume that its two lifetimes are equal.
#![forbid(unsafe_code)]

struct Callback;

impl fiber_context::Lend for Callback {
    type Item<'a> = fn(&'a str);

    fn shorten<'short: 'long, 'long: 'short>(item: Self::Item<'long>) -> Self::Item<'short> {
        item
    }
}

fn main() {}
