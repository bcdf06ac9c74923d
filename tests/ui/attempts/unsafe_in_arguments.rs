// No argument of a switch macro is in an unsafe context.
#![forbid(unsafe_code)]

use fiber_context::{Fiber, resume, resume_with};

fn attempt(a: Fiber<u8>, mut b: Option<Fiber<u8>>, c: Fiber<u8>, pointer: *const u8) {
    let _ = resume!(a, *pointer);
    let _ = resume!(&mut b, *pointer);
    let _ = resume_with!(c, move |caller| (Some(caller), *pointer));
}

fn main() {}
