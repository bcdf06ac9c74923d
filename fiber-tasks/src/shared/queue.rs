//! The state of a channel between threads. No value or waker is dropped under its lock, and no
//! waker woken, as any of them may use the channel.
//!
//! A waiter is served where it stands: a receiver is promised a value, and a sender has its value
//! taken. A `select!` stands in several lines with one [`Claim`], so that only one can serve it.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};
use std::task::{Poll, Waker};

use super::places::{Place, Places};
use super::primitives::{AtomicBool, Mutex, MutexGuard};
use super::{RecvError, SendError};

/// Set by whoever serves a `select!`. It orders nothing: the result passes under a lock.
pub(super) type Claim = Arc<AtomicBool>;

struct Waiter<T> {
    brought: T,
    waker: Waker,
    claim: Option<Claim>,
}

struct Line<T> {
    waiters: Places<Waiter<T>>,
    /// Those whose turn came after another line had served them.
    passed_over: BTreeMap<Place, Waiter<T>>,
    last: Place,
}

impl<T> Line<T> {
    fn new() -> Self {
        Self { waiters: Places::new(), passed_over: BTreeMap::new(), last: 0 }
    }

    fn enter(&mut self, brought: T, waker: &Waker, claim: Option<Claim>) -> Place {
        self.last += 1;
        self.waiters.push(self.last, Waiter { brought, waker: waker.clone(), claim });
        self.last
    }

    /// `None` if it has been served.
    fn leave(&mut self, place: Place) -> Option<Waiter<T>> {
        self.waiters.remove(place).or_else(|| self.passed_over.remove(&place))
    }

    #[inline]
    fn serve(&mut self) -> Option<(Place, T, Waker)> {
        loop {
            let (place, waiter) = self.waiters.pop_first()?;
            if waiter.claim.as_ref().is_none_or(|claim| !claim.swap(true, Relaxed)) {
                return Some((place, waiter.brought, waiter.waker));
            }
            self.passed_over.insert(place, waiter);
        }
    }

    /// Whether anybody waits other than the `select!` of `own`, which cannot serve itself.
    fn has_others_than(&self, own: &Claim) -> bool {
        let is_own =
            |waiter: &Waiter<T>| waiter.claim.as_ref().is_some_and(|claim| Arc::ptr_eq(claim, own));
        !self.waiters.values().all(is_own)
    }
}

struct State<T> {
    buffer: VecDeque<T>,
    /// The values of the receivers that were served and have yet to run.
    promised: Places<T>,
    sending: Line<T>,
    receiving: Line<()>,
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
        let (buffer, promised, is_closed) = (VecDeque::new(), Places::new(), false);
        let state =
            State { buffer, promised, sending: Line::new(), receiving: Line::new(), is_closed };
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

    #[inline]
    fn put(&self, state: &mut State<T>, value: T) -> Result<Option<Waker>, SendError<T>> {
        if state.is_closed {
            Err(SendError::Closed(value))
        } else if let Some((place, (), receiver)) = state.receiving.serve() {
            state.promised.push(place, value);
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

    #[inline]
    fn take(&self, state: &mut State<T>) -> Result<(T, Option<Waker>), RecvError> {
        // A value that a dropped future has given back can overfill the buffer.
        let has_room = state.buffer.len() <= self.capacity && !state.is_closed;
        let served = has_room.then(|| state.sending.serve()).flatten();
        let (offered, sender) = served.map(|(_, value, sender)| (value, sender)).unzip();
        let value = match state.buffer.pop_front() {
            Some(oldest) => (state.buffer.extend(offered), Some(oldest)).1,
            None => offered,
        };
        let lack = if state.is_closed { RecvError::Closed } else { RecvError::Empty };
        value.map(|value| (value, sender)).ok_or(lack)
    }
}

/// A send. While it waits, its value is in the line.
pub(super) struct Sending<'a, T> {
    queue: &'a Queue<T>,
    pub(super) value: Option<T>,
    place: Option<Place>,
}

impl<'a, T> Sending<'a, T> {
    pub(super) fn new(queue: &'a Queue<T>, value: Option<T>) -> Self {
        Self { queue, value, place: None }
    }

    pub(super) fn poll(&mut self, waker: &Waker) -> Poll<Result<(), SendError<T>>> {
        let mut state = self.queue.lock();
        let Some(place) = self.place else {
            match self.queue.put(&mut state, self.value.take().expect("a send ends once")) {
                Err(SendError::Full(value)) => {
                    self.place = Some(state.sending.enter(value, waker, None))
                }
                result => return Poll::Ready(result.map(|served| unlock_and_wake(state, served))),
            }
            return Poll::Pending;
        };
        if !state.is_closed
            && let Some(waiter) = state.sending.waiters.get_mut(place)
        {
            let _old = mem::replace(&mut waiter.waker, waker.clone());
            drop(state);
            return Poll::Pending;
        }
        drop(state);
        self.withdraw();
        Poll::Ready(self.value.take().map_or(Ok(()), |value| Err(SendError::Closed(value))))
    }

    /// For a `select!`: enters the line, unless a send might succeed by now. Returns whether it did.
    pub(super) fn enlist(&mut self, waker: &Waker, claim: Claim) -> bool {
        let mut state = self.queue.lock();
        let must_wait = !state.is_closed
            && state.buffer.len() >= self.queue.capacity
            && !state.receiving.has_others_than(&claim);
        self.place = self
            .value
            .take_if(|_| must_wait)
            .map(|value| state.sending.enter(value, waker, Some(claim)));
        must_wait
    }

    /// Leaves the line. Returns whether the value was taken; if not, this has it again.
    pub(super) fn withdraw(&mut self) -> bool {
        let Some(place) = self.place.take() else { return false };
        let waiter = self.queue.lock().sending.leave(place);
        self.value = waiter.map(|waiter| waiter.brought);
        self.value.is_none()
    }
}

impl<T> Drop for Sending<'_, T> {
    fn drop(&mut self) {
        self.withdraw();
    }
}

/// A receive. If it is dropped with a value promised to it, that goes to the next receiver.
pub(super) struct Receiving<'a, T> {
    queue: &'a Queue<T>,
    place: Option<Place>,
}

impl<'a, T> Receiving<'a, T> {
    pub(super) fn new(queue: &'a Queue<T>) -> Self {
        Self { queue, place: None }
    }

    pub(super) fn poll(&mut self, waker: &Waker) -> Poll<Result<T, RecvError>> {
        let mut state = self.queue.lock();
        let Some(place) = self.place else {
            match self.queue.take(&mut state) {
                Ok((value, served)) => {
                    return Poll::Ready(Ok((unlock_and_wake(state, served), value).1));
                }
                Err(RecvError::Empty) => self.place = Some(state.receiving.enter((), waker, None)),
                Err(closed) => return Poll::Ready(Err(closed)),
            }
            return Poll::Pending;
        };
        if !state.is_closed
            && let Some(waiter) = state.receiving.waiters.get_mut(place)
        {
            let _old = mem::replace(&mut waiter.waker, waker.clone());
            drop(state);
            return Poll::Pending;
        }
        Poll::Ready(self.leave(state).map(|(value, _)| value).ok_or(RecvError::Closed))
    }

    /// For a `select!`: enters the line, unless a receive might succeed by now. Returns whether it did.
    pub(super) fn enlist(&mut self, waker: &Waker, claim: Claim) -> bool {
        let mut state = self.queue.lock();
        let must_wait =
            !state.is_closed && state.buffer.is_empty() && !state.sending.has_others_than(&claim);
        self.place = must_wait.then(|| state.receiving.enter((), waker, Some(claim)));
        must_wait
    }

    /// Leaves the line, with the value if one was promised.
    pub(super) fn withdraw(&mut self) -> Option<T> {
        self.place?;
        self.leave(self.queue.lock()).map(|(value, _)| value)
    }

    /// With a value, the lock is still held.
    fn leave(&mut self, mut state: Locked<'a, T>) -> Option<(T, Locked<'a, T>)> {
        let place = self.place.take()?;
        if let Some(value) = state.promised.remove(place) {
            return Some((value, state));
        }
        let _waiter = state.receiving.leave(place);
        drop(state);
        None
    }
}

impl<T> Drop for Receiving<'_, T> {
    fn drop(&mut self) {
        if self.place.is_none() {
            return;
        }
        let Some((value, mut state)) = self.leave(self.queue.lock()) else { return };
        let Some((place, (), next)) = state.receiving.serve() else {
            return state.buffer.push_front(value);
        };
        state.promised.push(place, value);
        unlock_and_wake(state, Some(next));
    }
}
