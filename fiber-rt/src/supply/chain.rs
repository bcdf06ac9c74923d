//! A list of idle stacks, linked through their records.

use std::cell::Cell;
use std::iter;
use std::ptr::{self, NonNull};

use super::{Record, Stack};
use crate::layout::Header;
use crate::machine::prefetch;
use crate::system::{self, Pages};

/// The most stacks that move, or go into a system call, together.
pub(super) const BATCH: usize = 32;

/// What an idle stack keeps at its top when it gives back its deep pages.
const SHALLOW: usize = 4096;

/// Owns idle stacks, the last pushed on top. It has no destructor, so that a thread-local can hold
/// it at every point of a thread's life.
#[must_use]
pub(super) struct Chain {
    top: Cell<Option<NonNull<Header>>>,
    length: Cell<usize>,
}

// SAFETY: an idle stack holds nothing that belongs to a thread.
unsafe impl Send for Chain {}

impl Chain {
    pub(super) const fn new() -> Self {
        Self { top: Cell::new(None), length: Cell::new(0) }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.length.get()
    }

    #[inline]
    pub(super) fn push(&self, stack: Stack) {
        stack.record().next_in_chain.set(self.top.get());
        self.top.set(Some(stack.into_raw()));
        self.length.update(|length| length + 1);
    }

    #[inline]
    pub(super) fn pop(&self) -> Option<Stack> {
        // SAFETY: the chain owned this stack, and gives it up below.
        let stack = unsafe { Stack::from_raw(self.top.get()?) };
        self.top.set(stack.record().next_in_chain.get());
        self.length.update(|length| length - 1);
        Some(stack)
    }

    pub(super) fn tops(&self) -> Tops {
        let mut addresses = [ptr::null(); BATCH];
        let count = fill(&mut addresses, self.records().map(|record| ptr::from_ref(record).cast()));
        Tops { addresses, count }
    }

    /// Exchanges the stacks of two chains.
    pub(super) fn swap(&self, other: &Self) {
        self.top.swap(&other.top);
        self.length.swap(&other.length);
    }

    /// Takes up to `count` stacks from the top, which reverses their order.
    #[inline(never)]
    pub(super) fn split_off(&self, count: usize) -> Self {
        let part = Self::new();
        iter::from_fn(|| self.pop()).take(count).for_each(|stack| part.push(stack));
        part
    }

    /// Takes the stacks from the top for as long as `belongs` holds.
    pub(super) fn split_while(&self, belongs: impl Fn(&Record) -> bool) -> Self {
        self.split_off(self.records().take_while(|record| belongs(record)).count())
    }

    /// The result must not be used after a stack has left the chain.
    fn records(&self) -> impl Iterator<Item = &Record> {
        // SAFETY: the chain owns these stacks, and the callers in this file take none meanwhile.
        let record = |header| unsafe { Record::of(header) };
        iter::successors(self.top.get().map(record), move |last| {
            last.next_in_chain.get().map(record)
        })
    }

    pub(super) fn look_at_top<T>(&self, look: impl FnOnce(&Record) -> T) -> Option<T> {
        self.records().next().map(look)
    }

    /// Gives back the deep pages of the stacks for which `is_due` holds.
    pub(super) fn discard_deep_pages(&self, is_due: impl Fn(&Record) -> bool) {
        let mut deep = self.records().filter(|record| is_due(record)).filter_map(|record| {
            let bounds = record.header.bounds;
            Pages::within(bounds.limit, bounds.header.addr().get() - SHALLOW)
        });
        let mut ranges = [Pages::NONE; BATCH];
        while let count @ 1.. = fill(&mut ranges, &mut deep) {
            // SAFETY: the stacks are idle, and their records lie above these pages.
            unsafe { system::discard(&ranges[..count]) };
        }
    }
}

/// Where the first stacks of a chain are. In a large burst each is a miss of the cache and of the
/// TLB, and following the chain would suffer those one after another.
pub(super) struct Tops {
    addresses: [*const u8; BATCH],
    count: usize,
}

// SAFETY: the addresses are only prefetched.
unsafe impl Send for Tops {}

impl Tops {
    /// Starts to load the records, and the first frames below them.
    pub(super) fn prefetch(&self) {
        #[inline(never)]
        fn prefetch_line(tops: &[*const u8], line: isize) {
            tops.iter().for_each(|top| prefetch(top.wrapping_offset(line * 64)));
        }
        (-4..3).rev().for_each(|line| prefetch_line(&self.addresses[..self.count], line));
    }
}

/// Moves items into `places` until either runs out, and returns how many.
// Inlined, each use would be unrolled for a whole batch.
#[inline(never)]
pub(super) fn fill<T>(places: &mut [T], items: impl Iterator<Item = T>) -> usize {
    places.iter_mut().zip(items).map(|(place, item)| *place = item).count()
}
