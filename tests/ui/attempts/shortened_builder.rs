// A builder of an outer scope cannot be passed off as one of a shorter scope.
#![forbid(unsafe_code)]

use fiber_context::{Builder, Scoped};

fn shorten<'short, 'long: 'short>(builder: Builder<Scoped<'long>>) -> Builder<Scoped<'short>> {
    builder
}

fn main() {}
