// A stack without a guard needs `unsafe`.
use fiber_context::Builder;
use fiber_context::stack::FixedSize;

fn main() {
    let _ = Builder::new().allocator(FixedSize::new());
}
