//! The state of a channel between threads.
//!
//! To *serve* a waiter is to complete its operation for it before waking it: a receiver is promised
//! a value, and a sender has its value taken. So a woken waiter never has to retry. A `select!`
//! waits in several lists, with one [`Selected`] flag for all, so that only one of them can serve
//! it.
//!
//! No value or waker is dropped under the lock, and no waker is woken under it, because any of
//! those may use the channel.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};
use std::task::{Poll, Waker};

use super::primitives::{AtomicBool, Mutex, MutexGuard};
use super::small_map::{SmallMap, WaiterKey};
use super::{RecvError, SendError};

/// Set by the first list to serve a `select!`. `Relaxed` is enough, because the result is passed
/// under the channel's lock.
pub(super) type Selected = Arc<AtomicBool>;

struct Waiter<T> {
    /// The value that a sender wants to send.
    item: T,
    waker: Waker,
    selected: Option<Selected>,
}

struct WaiterList<T> {
    waiters: SmallMap<Waiter<T>>,
    /// The waiters that reached the front after another list had served their `select!`. They stay
    /// here until they leave, so that a sender gets its value back.
    skipped: BTreeMap<WaiterKey, Waiter<T>>,
    last: WaiterKey,
}

impl<T> WaiterList<T> {
    fn new() -> Self {
        Self { waiters: SmallMap::new(), skipped: BTreeMap::new(), last: 0 }
    }

    fn enter(&mut self, item: T, waker: &Waker, selected: Option<Selected>) -> WaiterKey {
        self.last += 1;
        self.waiters.push(self.last, Waiter { item, waker: waker.clone(), selected });
        self.last
    }

    /// Removes a waiter. `None` if this list has served it.
    fn leave(&mut self, key: WaiterKey) -> Option<Waiter<T>> {
        self.waiters.remove(key).or_else(|| self.skipped.remove(&key))
    }

    /// Removes the first waiter that can still be served. The caller must serve it.
    #[inline]
    fn serve(&mut self) -> Option<(WaiterKey, T, Waker)> {
        loop {
            let (key, waiter) = self.waiters.pop_first()?;
            if waiter.selected.as_ref().is_none_or(|selected| !selected.swap(true, Relaxed)) {
                return Some((key, waiter.item, waiter.waker));
            }
            self.skipped.insert(key, waiter);
        }
    }

    /// Whether there is a waiter that is not part of the `select!` with the flag `own`. A `select!`
    /// that both sends and receives cannot serve itself.
    fn has_others_than(&self, own: &Selected) -> bool {
        let is_own = |waiter: &Waiter<T>| {
            waiter.selected.as_ref().is_some_and(|selected| Arc::ptr_eq(selected, own))
        };
        !self.waiters.values().all(is_own)
    }
}

struct State<T> {
    buffer: VecDeque<T>,
    /// The values for the receivers that have been served and have yet to run, by their keys.
    promised: SmallMap<T>,
    sending: WaiterList<T>,
    receiving: WaiterList<()>,
    is_closed: bool,
}

pub(super) struct Queue<T> {
    pub(super) capacity: usize,
    state: Mutex<State<T>>,
}

type Locked<'a, T> = MutexGuard<'a, State<T>>;

/// Unlocks, and then wakes the waiter that was served, if one was.
#[inline]
fn unlock_and_wake<T>(state: Locked<'_, T>, served: Option<Waker>) {
    drop(state);
    served.into_iter().for_each(Waker::wake);
}

impl<T> Queue<T> {
    pub(super) fn new(capacity: usize) -> Self {
        let (buffer, promised, is_closed) = (VecDeque::new(), SmallMap::new(), false);
        let state = State {
            buffer,
            promised,
            sending: WaiterList::new(),
            receiving: WaiterList::new(),
            is_closed,
        };
        Self { capacity, state: Mutex::new(state) }
    }

    #[inline]
    fn lock(&self) -> Locked<'_, T> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn len(&self) -> usize {
        self.lock().buffer.len()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.lock().is_closed
    }

    pub(super) fn close(&self) {
        let mut state = self.lock();
        if !mem::replace(&mut state.is_closed, true) {
            let senders = state.sending.waiters.values().map(|waiter| &waiter.waker);
            let receivers = state.receiving.waiters.values().map(|waiter| &waiter.waker);
            let wakers = Vec::from_iter(senders.chain(receivers).cloned());
            drop(state);
            wakers.into_iter().for_each(Waker::wake);
        }
    }

    pub(super) fn take_buffer(&self) -> VecDeque<T> {
        mem::take(&mut self.lock().buffer)
    }

    #[inline]
    pub(super) fn try_send(&self, value: T) -> Result<(), SendError<T>> {
        let mut state = self.lock();
        self.put(&mut state, value).map(|served| unlock_and_wake(state, served))
    }

    /// Sends if that needs no wait. Returns the waker of the receiver that it has served, if any.
    #[inline]
    fn put(&self, state: &mut State<T>, value: T) -> Result<Option<Waker>, SendError<T>> {
        if state.is_closed {
            Err(SendError::Closed(value))
        } else if let Some((key, (), receiver)) = state.receiving.serve() {
            state.promised.push(key, value);
            Ok(Some(receiver))
        } else if state.buffer.len() < self.capacity {
            state.buffer.push_back(value);
            Ok(None)
        } else {
            Err(SendError::Full(value))
        }
    }

    #[inline]
    pub(super) fn try_recv(&self) -> Result<T, RecvError> {
        let mut state = self.lock();
        self.take(&mut state).map(|(value, served)| (unlock_and_wake(state, served), value).1)
    }

    /// Receives if that needs no wait. Also returns the waker of the sender that it has served, if
    /// any.
    #[inline]
    fn take(&self, state: &mut State<T>) -> Result<(T, Option<Waker>), RecvError> {
        // The buffer can exceed its capacity, when a dropped receive has given its value back. No
        // sender is served then.
        let has_room = state.buffer.len() <= self.capacity && !state.is_closed;
        let served = has_room.then(|| state.sending.serve()).flatten();
        let (offered, sender) = served.map(|(_, value, sender)| (value, sender)).unzip();
        let value = match state.buffer.pop_front() {
            Some(oldest) => (state.buffer.extend(offered), Some(oldest)).1,
            None => offered,
        };
        let error = if state.is_closed { RecvError::Closed } else { RecvError::Empty };
        value.map(|value| (value, sender)).ok_or(error)
    }
}

/// A send in progress. While it waits, its value is in the list of senders.
pub(super) struct Sending<'a, T> {
    queue: &'a Queue<T>,
    pub(super) value: Option<T>,
    key: Option<WaiterKey>,
}

impl<'a, T> Sending<'a, T> {
    pub(super) fn new(queue: &'a Queue<T>, value: Option<T>) -> Self {
        Self { queue, value, key: None }
    }

    pub(super) fn poll(&mut self, waker: &Waker) -> Poll<Result<(), SendError<T>>> {
        let mut state = self.queue.lock();
        let Some(key) = self.key else {
            match self.queue.put(&mut state, self.value.take().expect("a send ends once")) {
                Err(SendError::Full(value)) => {
                    self.key = Some(state.sending.enter(value, waker, None))
                }
                result => return Poll::Ready(result.map(|served| unlock_and_wake(state, served))),
            }
            return Poll::Pending;
        };
        if !state.is_closed
            && let Some(waiter) = state.sending.waiters.get_mut(key)
        {
            let _old = mem::replace(&mut waiter.waker, waker.clone());
            drop(state);
            return Poll::Pending;
        }
        drop(state);
        self.unregister();
        Poll::Ready(self.value.take().map_or(Ok(()), |value| Err(SendError::Closed(value))))
    }

    /// For a `select!`: starts to wait, unless a send might succeed by now. Returns whether it
    /// waits.
    pub(super) fn register(&mut self, waker: &Waker, selected: Selected) -> bool {
        let mut state = self.queue.lock();
        let must_wait = !state.is_closed
            && state.buffer.len() >= self.queue.capacity
            && !state.receiving.has_others_than(&selected);
        self.key = self
            .value
            .take_if(|_| must_wait)
            .map(|value| state.sending.enter(value, waker, Some(selected)));
        must_wait
    }

    /// Stops waiting. Returns whether a receiver has taken the value. If none has, it is back in
    /// `self.value`.
    pub(super) fn unregister(&mut self) -> bool {
        let Some(key) = self.key.take() else { return false };
        let waiter = self.queue.lock().sending.leave(key);
        self.value = waiter.map(|waiter| waiter.item);
        self.value.is_none()
    }
}

impl<T> Drop for Sending<'_, T> {
    fn drop(&mut self) {
        self.unregister();
    }
}

/// A receive in progress. If it is dropped after a value was promised to it, that value goes to the
/// next receiver, or back to the front of the buffer.
pub(super) struct Receiving<'a, T> {
    queue: &'a Queue<T>,
    key: Option<WaiterKey>,
}

impl<'a, T> Receiving<'a, T> {
    pub(super) fn new(queue: &'a Queue<T>) -> Self {
        Self { queue, key: None }
    }

    pub(super) fn poll(&mut self, waker: &Waker) -> Poll<Result<T, RecvError>> {
        let mut state = self.queue.lock();
        let Some(key) = self.key else {
            match self.queue.take(&mut state) {
                Ok((value, served)) => {
                    return Poll::Ready(Ok((unlock_and_wake(state, served), value).1));
                }
                Err(RecvError::Empty) => self.key = Some(state.receiving.enter((), waker, None)),
                Err(closed) => return Poll::Ready(Err(closed)),
            }
            return Poll::Pending;
        };
        if !state.is_closed
            && let Some(waiter) = state.receiving.waiters.get_mut(key)
        {
            let _old = mem::replace(&mut waiter.waker, waker.clone());
            drop(state);
            return Poll::Pending;
        }
        Poll::Ready(self.leave(state).map(|(value, _)| value).ok_or(RecvError::Closed))
    }

    /// For a `select!`: starts to wait, unless a receive might succeed by now. Returns whether it
    /// waits.
    pub(super) fn register(&mut self, waker: &Waker, selected: Selected) -> bool {
        let mut state = self.queue.lock();
        let must_wait = !state.is_closed
            && state.buffer.is_empty()
            && !state.sending.has_others_than(&selected);
        self.key = must_wait.then(|| state.receiving.enter((), waker, Some(selected)));
        must_wait
    }

    /// Stops waiting. Returns the value that was promised to it, if any.
    pub(super) fn unregister(&mut self) -> Option<T> {
        self.key?;
        self.leave(self.queue.lock()).map(|(value, _)| value)
    }

    /// Stops waiting. A promised value is returned with the lock still held, so that the caller can
    /// pass it on before another is received.
    fn leave(&mut self, mut state: Locked<'a, T>) -> Option<(T, Locked<'a, T>)> {
        let key = self.key.take()?;
        if let Some(value) = state.promised.remove(key) {
            return Some((value, state));
        }
        let _waiter = state.receiving.leave(key);
        drop(state);
        None
    }
}

impl<T> Drop for Receiving<'_, T> {
    fn drop(&mut self) {
        if self.key.is_none() {
            return;
        }
        let Some((value, mut state)) = self.leave(self.queue.lock()) else { return };
        let Some((key, (), next)) = state.receiving.serve() else {
            return state.buffer.push_front(value);
        };
        state.promised.push(key, value);
        unlock_and_wake(state, Some(next));
    }
}
