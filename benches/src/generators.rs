//! Generators, drained by a loop that sums their values. A round is one value.

use std::hint::black_box;
use std::iter;
use std::time::Duration;

use corosensei::{Coroutine as Peer, Yielder as PeerYielder};
use fiber_context::{Generator, Yielder};

use crate::{Workload, timed};

const DEPTH: u32 = 10;

pub(crate) fn workloads() -> Vec<Workload> {
    vec![
        Workload::new(
            "flat generator",
            &[
                ("fiber-context", flat_generator),
                ("hand-written iterator, not inlined", |rounds| drain(rounds, opaque(0..))),
                ("corosensei", |rounds| drain(rounds, peer(flat))),
            ],
        ),
        Workload::new(
            "yield from a recursion 10 deep",
            &[
                ("fiber-context", |rounds| drain(rounds, Generator::new(trees))),
                ("hand-written iterator, not inlined", |rounds| {
                    drain(rounds, opaque(Leaves(Vec::new())))
                }),
                ("corosensei", |rounds| drain(rounds, peer(trees))),
            ],
        ),
    ]
}

fn flat_generator(rounds: u64) -> Duration {
    drain(rounds, Generator::new(flat))
}

/// Lets both libraries run the same bodies.
trait Emit {
    fn emit(&self, value: u64);
}

impl Emit for Yielder<(), u64> {
    #[inline(always)]
    fn emit(&self, value: u64) {
        self.suspend(value);
    }
}

impl Emit for PeerYielder<(), u64> {
    #[inline(always)]
    fn emit(&self, value: u64) {
        self.suspend(value);
    }
}

#[inline(always)]
fn flat(y: &impl Emit) {
    for value in 0.. {
        y.emit(value);
    }
}

/// Yields the leaves of a full binary tree, again and again.
fn trees(y: &impl Emit) {
    fn walk(y: &impl Emit, depth: u32, node: u64) {
        if depth == 0 {
            y.emit(node);
        } else {
            walk(y, depth - 1, 2 * node);
            walk(y, depth - 1, 2 * node + 1);
        }
    }
    loop {
        walk(y, black_box(DEPTH), 1);
    }
}

/// The same walk, with an explicit stack.
struct Leaves(Vec<(u32, u64)>);

impl Iterator for Leaves {
    type Item = u64;

    fn next(&mut self) -> Option<u64> {
        let (depth, mut node) = self.0.pop().unwrap_or((DEPTH, 1));
        for below in (0..depth).rev() {
            node *= 2;
            self.0.push((below, node + 1));
        }
        Some(node)
    }
}

/// Inlined, the sum of a range would need no loop at all.
fn opaque(values: impl Iterator<Item = u64> + 'static) -> Box<dyn Iterator<Item = u64>> {
    black_box(Box::new(values))
}

#[inline(always)]
fn peer(body: impl FnOnce(&PeerYielder<(), u64>) + 'static) -> impl Iterator<Item = u64> {
    let mut coroutine = Peer::new(|y, ()| body(y));
    iter::from_fn(move || coroutine.resume(()).as_yield())
}

#[inline(always)]
fn drain(rounds: u64, mut values: impl Iterator<Item = u64>) -> Duration {
    timed(|| {
        let mut sum = 0_u64;
        for _ in 0..rounds {
            sum = sum.wrapping_add(values.next().expect("the sequence is endless"));
        }
        black_box(sum);
    })
}
