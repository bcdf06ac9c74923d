//! A count of permits, and those who wait for some. Every lock of `shared` is one of these.
//!
//! A release only wakes the first waiters, and leaves the permits free. So a thread that takes the
//! lock again and again keeps it busy, while a waiter is on its way. A waiter that finds them gone
//! goes back to its old place.

use std::collections::BTreeMap;
use std::sync::PoisonError;
use std::task::{Poll, Waker};

use super::primitives::{Mutex, MutexGuard};

/// After so many losses, permits are set aside for a waiter. The lock is then unused until that
/// wakes up, which so takes at most a ninth of the time.
pub(super) const MAX_LOSSES: u8 = 8;

pub(super) struct Permits(pub(super) Mutex<State>);

pub(super) struct State {
    free: usize,
    /// What those want who have been woken to compete, and have yet to.
    wanted_by_woken: usize,
    /// By their places.
    waiters: BTreeMap<u64, Waiter>,
    last_key: u64,
}

struct Waiter {
    count: usize,
    is_starving: bool,
    waker: Waker,
}

impl State {
    pub(super) const fn new(free: usize) -> Self {
        Self { free, wanted_by_woken: 0, waiters: BTreeMap::new(), last_key: 0 }
    }

    /// A newcomer may pass waiters only while one of them is on its way. Otherwise the first needs
    /// more than is free, as a writer does among readers, and would never get it.
    #[inline]
    fn try_take(&mut self, count: usize) -> bool {
        let may_take = count <= self.free && (self.waiters.is_empty() || self.wanted_by_woken > 0);
        if may_take {
            self.free -= count;
        }
        may_take
    }

    /// Takes the first waiter out of line, if there is enough for it.
    #[inline]
    fn next_to_wake(&mut self) -> Option<Waker> {
        let spare = self.free.checked_sub(self.wanted_by_woken)?;
        let first = self.waiters.first_entry().filter(|first| first.get().count <= spare)?.remove();
        match first.is_starving {
            true => self.free -= first.count,
            false => self.wanted_by_woken += first.count,
        }
        Some(first.waker)
    }
}

impl Permits {
    #[inline]
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn free(&self) -> usize {
        self.lock().free
    }

    #[inline]
    pub(super) fn try_acquire(&self, count: usize) -> bool {
        self.lock().try_take(count)
    }

    /// # Panics
    ///
    /// If more than `usize::MAX` would be free.
    #[inline]
    pub(super) fn release(&self, count: usize) {
        let mut state = self.lock();
        state.free = state.free.checked_add(count).expect("a semaphore has too many permits");
        Self::wake_those_who_fit(state);
    }

    #[inline]
    fn wake_those_who_fit(mut state: MutexGuard<'_, State>) {
        let Some(first) = state.next_to_wake() else { return };
        let others = Vec::from_iter(std::iter::from_fn(|| state.next_to_wake()));
        drop(state);
        first.wake();
        others.into_iter().for_each(Waker::wake);
    }

    pub(super) fn acquire(&self, count: usize) -> Acquire<'_> {
        Acquire { permits: self, count, key: None, losses: 0 }
    }
}

/// A wait for permits. If it is dropped before it has them, its turn goes to the next waiter.
pub(super) struct Acquire<'a> {
    permits: &'a Permits,
    count: usize,
    /// It has been woken once this is no longer in the line.
    key: Option<u64>,
    losses: u8,
}

impl Acquire<'_> {
    pub(super) fn poll(&mut self, waker: &Waker) -> Poll<()> {
        let (mut state, count) = (self.permits.lock(), self.count);
        let key = match self.key {
            None if state.try_take(count) => return Poll::Ready(()),
            None => {
                state.last_key += 1;
                state.last_key
            }
            Some(key) if state.waiters.contains_key(&key) => key,
            Some(key) => {
                if self.losses == MAX_LOSSES || self.compete(&mut state) {
                    self.key = None;
                    return Poll::Ready(());
                }
                self.losses += 1;
                key
            }
        };
        let waiter = Waiter { count, is_starving: self.losses == MAX_LOSSES, waker: waker.clone() };
        let _replaced = state.waiters.insert(key, waiter);
        self.key = Some(key);
        // Its loss may have left enough for a waiter further ahead.
        Permits::wake_those_who_fit(state);
        Poll::Pending
    }

    fn compete(&self, state: &mut State) -> bool {
        state.wanted_by_woken -= self.count;
        state.free.checked_sub(self.count).map(|left| state.free = left).is_some()
    }
}

impl Drop for Acquire<'_> {
    fn drop(&mut self) {
        let Some(key) = self.key else { return };
        let mut state = self.permits.lock();
        let waiter = state.waiters.remove(&key);
        match waiter {
            Some(_) => {}
            None if self.losses == MAX_LOSSES => state.free = state.free.saturating_add(self.count),
            None => state.wanted_by_woken -= self.count,
        }
        Permits::wake_those_who_fit(state);
    }
}
