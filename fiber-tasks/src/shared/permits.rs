//! A semaphore whose waiters can ask for several permits. Every lock of `shared` is built on it.
//!
//! A release does not hand permits over. It wakes the first waiters and leaves the permits free, so
//! that a running thread can keep using the lock while they wake up. A woken waiter then competes
//! for the permits. If it loses, it goes back into the queue at its old position. After
//! [`MAX_LOSSES`] it is *starving*, and a release does hand it the permits.

use std::collections::BTreeMap;
use std::sync::PoisonError;
use std::task::{Poll, Waker};

use super::primitives::{Mutex, MutexGuard};

/// How often a waiter may lose before permits are handed to it. The lock is unused while that
/// waiter wakes up, so this limits such idle time to one wake-up in nine.
pub(super) const MAX_LOSSES: u8 = 8;

pub(super) struct Permits(pub(super) Mutex<State>);

pub(super) struct State {
    free: usize,
    /// The sum of the permits wanted by waiters that have been woken, and have not yet competed.
    wanted_by_woken: usize,
    /// By key, which is their order of arrival.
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

    /// Takes permits for a caller that has not waited. It may overtake the queue only while a woken
    /// waiter has yet to run. Otherwise the first waiter needs more than is free, like a writer
    /// among readers, and would starve if newcomers kept taking permits.
    #[inline]
    fn try_take(&mut self, count: usize) -> bool {
        let may_take = count <= self.free && (self.waiters.is_empty() || self.wanted_by_woken > 0);
        if may_take {
            self.free -= count;
        }
        may_take
    }

    /// Removes the first waiter and returns its waker, if there are enough permits for it besides
    /// those that woken waiters want.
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
        Self::wake_waiters(state);
    }

    /// Wakes the waiters for which there are enough permits, after unlocking.
    #[inline]
    fn wake_waiters(mut state: MutexGuard<'_, State>) {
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

/// A wait for permits. If it is dropped after it was woken, but before it has them, the next waiter
/// is woken instead.
pub(super) struct Acquire<'a> {
    permits: &'a Permits,
    count: usize,
    /// Its key in `waiters`. If that is no longer in the map, it has been woken.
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
                // A starving waiter was handed its permits when it was woken.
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
        // If it has just lost, the permits that it wanted may now be enough for a waiter ahead of
        // it.
        Permits::wake_waiters(state);
        Poll::Pending
    }

    /// Takes the permits for a woken waiter, if they are still free.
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
        Permits::wake_waiters(state);
    }
}
