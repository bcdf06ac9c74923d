//! One task sends Fibonacci numbers through a rendezvous channel, and another collects them.

use fiber_tasks::sync::channel;
use fiber_tasks::{run, spawn};

fn fibonacci(count: usize) -> Vec<u64> {
    let (sender, receiver) = channel(0);
    let producer = spawn(move || {
        let (mut a, mut b) = (1, 1);
        for _ in 0..count {
            sender.send(a).expect("the consumer reads to the end");
            (a, b) = (b, a + b);
        }
    });
    let consumer = spawn(move || receiver.into_iter().collect());
    producer.join().unwrap();
    consumer.join().unwrap()
}

fn main() {
    println!("{:?}", run(|| fibonacci(7)));
}

#[test]
fn the_numbers_arrive_in_order() {
    assert_eq!(run(|| fibonacci(7)), [1, 1, 2, 3, 5, 8, 13]);
}
