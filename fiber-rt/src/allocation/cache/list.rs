//! A list of idle stacks, linked through their metadata.

use std::cell::Cell;
use std::iter;
use std::ptr::{self, NonNull};

use crate::allocation::{Metadata, Stack};
use crate::layout::Header;
use crate::machine::prefetch;
use crate::system::{self, Pages};

/// The most stacks that move, or go into a system call, together.
pub(super) const BATCH: usize = 32;

/// How much an idle stack keeps below its header when it shrinks. The rest are its deep pages.
const KEPT_BYTES: usize = 4096;

/// Owns idle stacks, the last pushed on top. It has no destructor, so that a thread-local can hold
/// it at every point of a thread's life.
#[must_use]
pub(super) struct StackList {
    top: Cell<Option<NonNull<Header>>>,
    length: Cell<usize>,
}

// SAFETY: an idle stack holds nothing that belongs to a thread.
unsafe impl Send for StackList {}

impl StackList {
    pub(super) const fn new() -> Self {
        Self { top: Cell::new(None), length: Cell::new(0) }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.length.get()
    }

    #[inline]
    pub(super) fn push(&self, stack: Stack) {
        stack.metadata().next_in_list.set(self.top.get());
        self.top.set(Some(stack.into_raw()));
        self.length.update(|length| length + 1);
    }

    #[inline]
    pub(super) fn pop(&self) -> Option<Stack> {
        // SAFETY: the list owned this stack, and gives it up below.
        let stack = unsafe { Stack::from_raw(self.top.get()?) };
        self.top.set(stack.metadata().next_in_list.get());
        self.length.update(|length| length - 1);
        Some(stack)
    }

    pub(super) fn prefetch_hints(&self) -> PrefetchHints {
        let mut addresses = [ptr::null(); BATCH];
        let count =
            fill(&mut addresses, self.metadata().map(|metadata| ptr::from_ref(metadata).cast()));
        PrefetchHints { addresses, count }
    }

    /// Exchanges the stacks of two lists.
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
    pub(super) fn split_while(&self, belongs: impl Fn(&Metadata) -> bool) -> Self {
        self.split_off(self.metadata().take_while(|metadata| belongs(metadata)).count())
    }

    /// The result must not be used after a stack has left the list.
    fn metadata(&self) -> impl Iterator<Item = &Metadata> {
        // SAFETY: the list owns these stacks, and the callers in this file take none meanwhile.
        let metadata = |header| unsafe { Metadata::of(header) };
        iter::successors(self.top.get().map(metadata), move |last| {
            last.next_in_list.get().map(metadata)
        })
    }

    pub(super) fn peek<T>(&self, look: impl FnOnce(&Metadata) -> T) -> Option<T> {
        self.metadata().next().map(look)
    }

    /// Gives back the deep pages of the stacks for which `is_due` holds.
    pub(super) fn discard_deep_pages(&self, is_due: impl Fn(&Metadata) -> bool) {
        let mut deep = self.metadata().filter(|metadata| is_due(metadata)).filter_map(|metadata| {
            let bounds = metadata.header.bounds;
            Pages::within(bounds.limit, bounds.header.addr().get() - KEPT_BYTES)
        });
        let mut ranges = [Pages::NONE; BATCH];
        while let count @ 1.. = fill(&mut ranges, &mut deep) {
            // SAFETY: the stacks are idle, and their metadata lie above these pages.
            unsafe { system::discard(&ranges[..count]) };
        }
    }
}

/// The addresses of the first stacks of a list. In a large burst each stack misses the processor's
/// cache and the TLB. With these, the misses overlap; following the list would take them in turn.
pub(super) struct PrefetchHints {
    addresses: [*const u8; BATCH],
    count: usize,
}

// SAFETY: the addresses are only prefetched.
unsafe impl Send for PrefetchHints {}

impl PrefetchHints {
    /// Starts to load the metadata, and the first frames below them.
    pub(super) fn prefetch(&self) {
        #[inline(never)]
        fn prefetch_line(addresses: &[*const u8], line: isize) {
            addresses.iter().for_each(|top| prefetch(top.wrapping_offset(line * 64)));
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
