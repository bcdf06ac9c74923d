// The destructor of a loan cannot run after its coroutine is gone.
#![forbid(unsafe_code)]

use fiber_context::{Lend, LendingCoroutine};

struct Boxed;

impl Lend for Boxed {
    type Item<'a> = Box<dyn Send + 'a>;

    fn shorten<'short, 'long: 'short>(item: Self::Item<'long>) -> Self::Item<'short> {
        item
    }
}

fn main() {
    let _loan;
    let mut lending = LendingCoroutine::<(), Boxed, ()>::new(|y, ()| y.suspend(Box::new(&mut 1)));
    _loan = lending.resume(());
}
