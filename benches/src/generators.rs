//! Generators, drained by a loop that sums their values. A round is one value.

use std::hint::black_box;
use std::iter;
use std::time::{Duration, Instant};

use corosensei::{Coroutine as Peer, Yielder as PeerYielder};
use fiber_context::{Generator, Yielder};

use crate::placement::{Unique, keep_apart, place, placed};
use crate::{Workload, timed};

const DEPTH: u32 = 10;

pub(crate) fn workloads() -> Vec<Workload> {
    vec![
        Workload::placed(
            "flat generator",
            &[
                ("fiber-context", placed!(flat_generator)),
                ("hand-written iterator, not inlined", placed!(flat_iterator)),
                ("corosensei", placed!(flat_peer)),
            ],
        ),
        Workload::placed(
            "4 different generators in turn, from one site",
            &[("fiber-context", placed!(mixed_generators)), ("corosensei", placed!(mixed_peers))],
        ),
        Workload::placed(
            "yield from a recursion 10 deep",
            &[
                ("fiber-context", placed!(tree_generator)),
                ("hand-written iterator, not inlined", placed!(tree_iterator)),
                ("corosensei", placed!(tree_peer)),
            ],
        ),
    ]
}

fn flat_generator<const A: usize, const B: usize>(rounds: u64) -> Duration {
    drain::<A>(rounds, Generator::new(flat::<A, B>))
}

fn flat_iterator<const A: usize, const B: usize>(rounds: u64) -> Duration {
    drain::<A>(rounds, opaque(0..))
}

fn flat_peer<const A: usize, const B: usize>(rounds: u64) -> Duration {
    drain::<A>(rounds, peer(flat::<A, B>, Unique::<A, B, 0>))
}

fn mixed_generators<const A: usize, const B: usize>(rounds: u64) -> Duration {
    let mut generators = [
        Generator::new(stepping::<A, B, 1>),
        Generator::new(stepping::<A, B, 3>),
        Generator::new(stepping::<A, B, 5>),
        Generator::new(stepping::<A, B, 7>),
    ];
    in_turn::<A, _>(
        rounds,
        &mut generators,
        #[inline(always)]
        |generator| generator.next(),
    )
}

fn mixed_peers<const A: usize, const B: usize>(rounds: u64) -> Duration {
    fn make<const A: usize, const B: usize, const STEP: u64>() -> Peer<(), u64, Unique<A, B, 2>> {
        Peer::new(|y, ()| {
            stepping::<A, B, STEP>(y);
            Unique
        })
    }
    let mut peers = [make::<A, B, 1>(), make::<A, B, 3>(), make::<A, B, 5>(), make::<A, B, 7>()];
    in_turn::<A, _>(
        rounds,
        &mut peers,
        #[inline(always)]
        |peer| peer.resume(()).as_yield(),
    )
}

#[inline(always)]
fn in_turn<const A: usize, T>(
    rounds: u64,
    sources: &mut [T],
    mut next: impl FnMut(&mut T) -> Option<u64>,
) -> Duration {
    // With its length hidden, the loop is not unrolled into a site for each source.
    let (sources, mut sum, start) = (black_box(sources), 0_u64, Instant::now());
    let turns = rounds.div_ceil(sources.len() as u64);
    place::<A>();
    for _ in 0..turns {
        for source in &mut *sources {
            sum = sum.wrapping_add(next(source).expect("the sequence is endless"));
        }
    }
    black_box(sum);
    start.elapsed()
}

fn tree_generator<const A: usize, const B: usize>(rounds: u64) -> Duration {
    drain::<A>(rounds, Generator::new(trees::<A, B>))
}

fn tree_iterator<const A: usize, const B: usize>(rounds: u64) -> Duration {
    drain::<A>(rounds, opaque(Leaves(Vec::new())))
}

fn tree_peer<const A: usize, const B: usize>(rounds: u64) -> Duration {
    drain::<A>(rounds, peer(trees::<A, B>, Unique::<A, B, 1>))
}

/// Lets both libraries run the same bodies.
pub(crate) trait Emit<T> {
    fn emit(&self, value: T);
}

impl<T> Emit<T> for Yielder<(), T> {
    #[inline(always)]
    fn emit(&self, value: T) {
        self.suspend(value);
    }
}

impl<T> Emit<T> for PeerYielder<(), T> {
    #[inline(always)]
    fn emit(&self, value: T) {
        self.suspend(value);
    }
}

#[inline(always)]
fn flat<const A: usize, const B: usize>(y: &impl Emit<u64>) {
    keep_apart::<A, B>();
    place::<B>();
    for value in 0.. {
        y.emit(value);
    }
}

#[inline(always)]
fn stepping<const A: usize, const B: usize, const STEP: u64>(y: &impl Emit<u64>) {
    keep_apart::<A, B>();
    place::<B>();
    for value in 0_u64.. {
        y.emit(value.wrapping_mul(STEP));
    }
}

/// Yields the leaves of a full binary tree, again and again.
fn trees<const A: usize, const B: usize>(y: &impl Emit<u64>) {
    fn walk<const A: usize, const B: usize>(y: &impl Emit<u64>, depth: u32, node: u64) {
        if depth == 0 {
            keep_apart::<A, B>();
            y.emit(node);
        } else {
            walk::<A, B>(y, depth - 1, 2 * node);
            walk::<A, B>(y, depth - 1, 2 * node + 1);
        }
    }
    loop {
        walk::<A, B>(y, black_box(DEPTH), 1);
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
pub(crate) fn peer<T: 'static>(
    body: impl FnOnce(&PeerYielder<(), T>) + 'static,
    unique: impl Sized + 'static,
) -> impl Iterator<Item = T> {
    let mut coroutine = Peer::new(|y, ()| {
        body(y);
        unique
    });
    iter::from_fn(move || coroutine.resume(()).as_yield())
}

#[inline(always)]
fn drain<const A: usize>(rounds: u64, mut values: impl Iterator<Item = u64>) -> Duration {
    timed(
        #[inline(always)]
        || {
            let mut sum = 0_u64;
            place::<A>();
            for _ in 0..rounds {
                sum = sum.wrapping_add(values.next().expect("the sequence is endless"));
            }
            black_box(sum);
        },
    )
}
