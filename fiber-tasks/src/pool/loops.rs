//! Parallel loops.
//!
//! Each index is visited once, which is what makes `&mut` items sound: `open` gives the range, a split
//! cuts a range in two that do not overlap, and `fold_then` gives no index to both its step and its
//! rest.
#![allow(unsafe_code)]

use std::num::NonZero;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::fork;
use super::items::{Items, Source};
use super::worker::Worker;

/// A loop is cut into this many pieces for each thread at its start. A piece is cut again only when
/// its thread has nothing else to offer.
const PIECES_PER_THREAD: usize = 4;

/// How many times a piece checks whether it should be cut again.
const BLOCKS_PER_PIECE: usize = 8;

/// A piece runs this long before it is cut again. Handing work to another thread takes about 3 µs.
/// Without this, the end of a loop is cut down to single items, which adds about 15 µs to it.
const MIN_TIME_PER_CUT: Duration = Duration::from_micros(20);

/// Calls `body` with each item, on the pool's threads and in no fixed order.
///
/// The loop chooses its own grain, but never holds an item back behind a body that blocks. So one
/// body may wait for another.
///
/// ```
/// use fiber_tasks::pool::{self, Pool};
///
/// let mut prices = vec![10, 20, 30];
/// Pool::new(2)?.install(|| pool::for_each(&mut prices, |price| *price *= 2));
/// assert_eq!(prices, [20, 40, 60]);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Panics
///
/// As [`join`](super::join). Some items may then have been left out.
#[track_caller]
pub fn for_each<I: Items>(items: I, body: impl Fn(I::Item) + Sync) {
    for_each_indexed(items, move |_, item| body(item));
}

/// As [`for_each`], and gives `body` each item's index too.
///
/// ```
/// use fiber_tasks::pool::{self, Pool};
///
/// let mut squares = [0; 4];
/// Pool::new(2)?.install(|| pool::for_each_indexed(&mut squares, |n, square| *square = n * n));
/// assert_eq!(squares, [0, 1, 4, 9]);
/// # Ok::<(), std::io::Error>(())
/// ```
#[track_caller]
pub fn for_each_indexed<I: Items>(items: I, body: impl Fn(usize, I::Item) + Sync) {
    Loop { map: body, identity: || (), reduce: |(), ()| () }.run(items);
}

/// Maps each item as [`for_each`] would, and combines the results.
///
/// `reduce` always gets the earlier items' result first, so it must be associative, but need not be
/// commutative. `identity` makes a value that changes nothing, and is called any number of times.
///
/// ```
/// use fiber_tasks::pool::{self, Pool};
///
/// let digits = || pool::map_reduce(1..=5, |n| n.to_string(), String::new, |a, b| a + &b);
/// assert_eq!(Pool::new(2)?.install(digits), "12345");
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Panics
///
/// As [`join`](super::join).
#[track_caller]
pub fn map_reduce<I: Items, R: Send>(
    items: I,
    map: impl Fn(I::Item) -> R + Sync,
    identity: impl Fn() -> R + Sync,
    reduce: impl Fn(R, R) -> R + Sync,
) -> R {
    Loop { map: move |_, item| map(item), identity, reduce }.run(items)
}

struct Loop<Map, Identity, Reduce> {
    map: Map,
    identity: Identity,
    reduce: Reduce,
}

/// How a range is to be cut.
#[derive(Clone, Copy)]
struct Grain {
    /// The most items in a piece.
    piece: usize,
    /// Whether there are threads to share with.
    shares: bool,
}

impl<Map: Sync, Identity, Reduce, R> Loop<Map, Identity, Reduce>
where
    Identity: Fn() -> R + Sync,
    Reduce: Fn(R, R) -> R + Sync,
    R: Send,
{
    #[track_caller]
    fn run<I: Items>(&self, items: I) -> R
    where
        Map: Fn(usize, I::Item) -> R,
    {
        let (threads, (source, length)) = (Worker::current().registry.workers.len(), items.open());
        let shares = threads > 1;
        let piece = if shares { length.div_ceil(PIECES_PER_THREAD * threads) } else { length };
        self.part(source, 0..length, Grain { piece, shares })
    }

    /// No other call has any index of `range`. `split` and `piece` rely on the same.
    fn part<S: Source>(&self, source: S, range: Range<usize>, grain: Grain) -> R
    where
        Map: Fn(usize, S::Item) -> R,
    {
        if (2..=grain.piece).contains(&range.len()) {
            self.piece(source, range.start, range.end, grain)
        } else {
            self.split(source, range, grain)
        }
    }

    fn split<S: Source>(&self, source: S, range: Range<usize>, grain: Grain) -> R
    where
        Map: Fn(usize, S::Item) -> R,
    {
        let Range { start, end } = range;
        match range.len() {
            0 => (self.identity)(),
            // SAFETY: the index is in the loop's range, and in no other call's.
            1 => (self.map)(start, unsafe { source.item(start) }),
            length => {
                let middle = start + length / 2;
                let (first, second) = fork::join(
                    move || self.part(source, start..middle, grain),
                    move || self.part(source, middle..end, grain),
                );
                (self.reduce)(first, second)
            }
        }
    }

    /// Not inlined: with `source` as an argument, the compiler knows that no item is the fold's own
    /// cursor, and can vectorise.
    #[inline(never)]
    fn piece<S: Source>(&self, source: S, start: usize, end: usize, grain: Grain) -> R
    where
        Map: Fn(usize, S::Item) -> R,
    {
        let block = (end - start).div_ceil(BLOCKS_PER_PIECE);
        let earliest_cut = grain.shares.then(|| Instant::now() + MIN_TIME_PER_CUT);
        let next_block = |next| {
            let stops = next > start
                && earliest_cut.is_some_and(|at| {
                    Worker::try_current().is_some_and(|worker| worker.wants_cut(at))
                });
            NonZero::new(block.min(end - next)).filter(|_| !stops)
        };
        // SAFETY: the index is in the loop's range, and in no other call's.
        let step =
            |folded, index| (self.reduce)(folded, (self.map)(index, unsafe { source.item(index) }));
        let rest = move |next| (next < end).then(|| self.split(source, next..end, grain));
        match fork::fold_then((start, (self.identity)()), next_block, step, rest) {
            (first, Some(second)) => (self.reduce)(first, second),
            (all, None) => all,
        }
    }
}
