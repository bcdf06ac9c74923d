//! The idle stacks of one size that a thread's cache has no room for, and how long they may stay.
//!
//! A reserve starts with no room, so a first burst goes back to the system. It earns room for each
//! stack that is needed again soon after it went back, and loses it when the stack lies unused.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::chain::{Chain, Tops};

/// A stack that has lain unused for this long is stale.
pub(super) const KEEP: Duration = Duration::from_secs(5);

/// A burst counts as repeated if it comes within this time.
const MEMORY: Duration = Duration::from_secs(10);

pub(super) struct Reserve {
    /// With the times at which they came, the oldest first.
    chains: VecDeque<(Chain, Tops, Instant)>,
    stacks: usize,
    room: usize,
    last_needed: Instant,
    /// How many stacks have lately found no room.
    refused: usize,
    last_refused: Instant,
}

impl Reserve {
    pub(super) fn new(now: Instant) -> Self {
        let chains = VecDeque::new();
        Self { chains, stacks: 0, room: 0, last_needed: now, refused: 0, last_refused: now }
    }

    /// Whether it holds stacks, or would take some.
    pub(super) fn is_active(&self, now: Instant) -> bool {
        self.stacks > 0 || self.room > 0 && now - self.last_needed < MEMORY
    }

    pub(super) fn take(&mut self, now: Instant) -> Option<Chain> {
        self.last_needed = now;
        let (chain, tops, _) = self.chains.pop_back()?;
        tops.prefetch();
        self.stacks -= chain.len();
        Some(chain)
    }

    /// Learns that `count` stacks had to come from the system.
    pub(super) fn note_miss(&mut self, count: usize, now: Instant) {
        self.forget_old_refusals(now);
        let earned = count.min(self.refused);
        self.refused -= earned;
        self.room += earned;
    }

    /// Whether [`put`](Self::put) may follow for a chain of `count` stacks.
    pub(super) fn admits(&mut self, count: usize, now: Instant) -> bool {
        if now - self.last_needed >= MEMORY {
            self.room = 0;
        }
        let admitted = self.stacks < self.room && self.chains.try_reserve(1).is_ok();
        if !admitted {
            self.forget_old_refusals(now);
            self.refused += count;
            self.last_refused = now;
        }
        admitted
    }

    pub(super) fn put(&mut self, chain: Chain, now: Instant) {
        self.stacks += chain.len();
        let tops = chain.tops();
        self.chains.push_back((chain, tops, now));
    }

    /// Gives up the oldest chain, along with its room, if it has lain here for `age`.
    pub(super) fn take_older_than(&mut self, age: Duration, now: Instant) -> Option<Chain> {
        self.chains.front().filter(|(.., since)| now - *since >= age)?;
        let (chain, ..) = self.chains.pop_front()?;
        self.stacks -= chain.len();
        self.room = self.room.saturating_sub(chain.len());
        if self.chains.is_empty() {
            self.chains = VecDeque::new();
        }
        Some(chain)
    }

    fn forget_old_refusals(&mut self, now: Instant) {
        if now - self.last_refused >= MEMORY {
            self.refused = 0;
        }
    }
}
