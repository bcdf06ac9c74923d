//! An arena's idle stacks of one size, kept for a burst of fibers that repeats.
//!
//! The capacity starts at zero, so the stacks of a first burst go back to the system. It grows by one
//! for each stack that is needed again soon after it went back, and shrinks as stacks go stale.

use std::collections::VecDeque;

use super::list::{PrefetchHints, StackList};
use super::period::Period;

struct Batch {
    stacks: StackList,
    hints: PrefetchHints,
    idle_since: Period,
}

pub(super) struct BurstCache {
    /// The oldest first.
    batches: VecDeque<Batch>,
    /// How many stacks the batches hold.
    len: usize,
    capacity: usize,
    last_needed: Period,
    /// How many stacks went back to the system for lack of capacity.
    refused: usize,
    last_refused: Period,
}

impl BurstCache {
    pub(super) fn new() -> Self {
        Self {
            batches: VecDeque::new(),
            len: 0,
            capacity: 0,
            last_needed: Period::FIRST,
            refused: 0,
            last_refused: Period::FIRST,
        }
    }

    /// Whether it holds stacks, or would accept some.
    pub(super) fn is_active(&self, now: Period) -> bool {
        self.len > 0 || self.capacity > 0 && !self.last_needed.is_stale(now)
    }

    /// The batch that came last.
    pub(super) fn take(&mut self, now: Period) -> Option<StackList> {
        self.last_needed = now;
        let Batch { stacks, hints, .. } = self.batches.pop_back()?;
        hints.prefetch();
        self.len -= stacks.len();
        Some(stacks)
    }

    /// Records that `count` stacks had to come from the system. The capacity grows by as many of them
    /// as a larger cache would have had.
    pub(super) fn record_miss(&mut self, count: usize, now: Period) {
        self.forget_stale_bursts(now);
        let growth = count.min(self.refused);
        self.refused -= growth;
        self.capacity += growth;
    }

    /// Whether [`put`](Self::put) may follow for a batch of `count` stacks. Records a refusal.
    pub(super) fn admits(&mut self, count: usize, now: Period) -> bool {
        self.forget_stale_bursts(now);
        let admitted = self.len < self.capacity && self.batches.try_reserve(1).is_ok();
        if !admitted {
            self.refused += count;
            self.last_refused = now;
        }
        admitted
    }

    pub(super) fn put(&mut self, stacks: StackList, now: Period) {
        self.len += stacks.len();
        let hints = stacks.prefetch_hints();
        self.batches.push_back(Batch { stacks, hints, idle_since: now });
    }

    /// The oldest batch if it is stale. The capacity shrinks by its size.
    pub(super) fn take_stale(&mut self, now: Period) -> Option<StackList> {
        self.batches.front().filter(|batch| batch.idle_since.is_stale(now))?;
        let Batch { stacks, .. } = self.batches.pop_front()?;
        self.len -= stacks.len();
        self.capacity = self.capacity.saturating_sub(stacks.len());
        if self.batches.is_empty() {
            // Frees the queue's buffer.
            self.batches = VecDeque::new();
        }
        Some(stacks)
    }

    pub(super) fn into_batches(self) -> impl Iterator<Item = StackList> {
        self.batches.into_iter().map(|batch| batch.stacks)
    }

    fn forget_stale_bursts(&mut self, now: Period) {
        if self.last_needed.is_stale(now) {
            self.capacity = 0;
        }
        if self.last_refused.is_stale(now) {
            self.refused = 0;
        }
    }
}
