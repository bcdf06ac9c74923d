// Neither the yielder nor a reference to a local can leave a coroutine.
use fiber_context::{Coroutine, Generator, Yielder};

fn yielder() {
    let _ = Coroutine::<(), (), &'static Yielder<(), ()>>::new(|y, ()| y);
}

fn local() {
    let _ = Generator::<&u8>::new(|y| {
        let local = 1;
        y.suspend(&local);
    });
}

fn main() {}
