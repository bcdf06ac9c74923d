// The macros' own `unsafe` blocks do not cover their arguments.
use fiber_context::{Fiber, resume, resume_with};

unsafe fn danger<T>(value: T) -> T {
    value
}

fn smuggle(a: Fiber, b: Fiber, c: Fiber, mut slot: Option<Fiber>) {
    let _ = resume!(danger(a));
    let _ = resume!(b, danger(()));
    let _ = resume_with!(c, |caller| (Some(danger(caller)), ()));
    resume!(&mut *danger(&mut slot), danger(()));
}

fn main() {}
