//! Delimited continuations.
//!
//! `reset` marks a boundary. `shift` captures the rest of the computation up to that boundary, and
//! hands it to a function that may continue it later, or never. Each can be continued once.

use fiber_context::{Coroutine, CoroutineState, Yielder};

/// What `shift` leaves the boundary to run.
type Handler<Hole, Answer> = Box<dyn FnOnce(Continuation<Hole, Answer>) -> Answer>;

/// The rest of a computation: it lacks a `Hole`, and gives an `Answer`.
struct Continuation<Hole, Answer>(Coroutine<Option<Hole>, Handler<Hole, Answer>, Answer>);

impl<Hole, Answer> Continuation<Hole, Answer> {
    fn fill(self, value: Hole) -> Answer {
        self.run(Some(value))
    }

    fn run(mut self, value: Option<Hole>) -> Answer {
        match self.0.resume(value) {
            CoroutineState::Yielded(handler) => handler(self),
            CoroutineState::Complete(answer) => answer,
        }
    }
}

struct Boundary<'y, Hole, Answer>(&'y Yielder<Option<Hole>, Handler<Hole, Answer>>);

impl<Hole, Answer> Boundary<'_, Hole, Answer> {
    fn shift(&self, handler: impl FnOnce(Continuation<Hole, Answer>) -> Answer + 'static) -> Hole {
        self.0.suspend(Box::new(handler)).expect("only the start has no value")
    }
}

fn reset<Hole: 'static, Answer: 'static>(
    body: impl FnOnce(Boundary<'_, Hole, Answer>) -> Answer + 'static,
) -> Answer {
    Continuation(Coroutine::new(|y, _| body(Boundary(y)))).run(None)
}

/// The handler runs around the continuation: 10 × (1 + 2).
fn inside_out() -> i32 {
    reset(|boundary| 1 + boundary.shift(|rest| 10 * rest.fill(2)))
}

/// Dropping the continuation is an early exit: no multiplication happens.
fn product(factors: Vec<i32>) -> i32 {
    reset(|boundary| {
        factors.into_iter().map(|n| if n == 0 { boundary.shift(|_rest| 0) } else { n }).product()
    })
}

/// Each letter is appended after the rest of the loop has run.
fn reversed(text: &'static str) -> String {
    reset(move |boundary| {
        text.chars()
            .for_each(|letter| boundary.shift(move |rest| format!("{}{letter}", rest.fill(()))));
        String::new()
    })
}

fn main() {
    println!("reset(1 + shift(k => 10 * k(2))) = {}", inside_out());
    println!("product of 2, 0, 4 = {}", product(vec![2, 0, 4]));
    println!("\"stressed\" reversed = {:?}", reversed("stressed"));
}

#[test]
fn continuations_are_filled_dropped_and_nested() {
    assert_eq!(inside_out(), 30);
    assert_eq!([vec![2, 3, 4], vec![2, 0, i32::MAX]].map(product), [24, 0]);
    assert_eq!(reversed("stressed"), "desserts");
}
