//! Computes a Fibonacci number with two tasks for each call, which write to their parent's locals.

use fiber_tasks::{run, scope};

fn fibonacci(n: u64) -> u64 {
    if n < 2 {
        return n;
    }
    let (mut a, mut b) = (0, 0);
    scope(|s| {
        s.spawn(|| a = fibonacci(n - 1));
        s.spawn(|| b = fibonacci(n - 2));
    });
    a + b
}

fn main() {
    println!("fibonacci(20) = {}", run(|| fibonacci(20)));
}

#[test]
fn the_halves_add_up() {
    assert_eq!(run(|| [0, 1, 10, 16].map(fibonacci)), [0, 1, 55, 987]);
}
