//! The FIFO queue in which the tasks of one thread wait for a lock, a channel or a socket.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use super::wake;
use crate::task::TaskRef;

/// Identifies a waiter within its queue. Keys increase, and are never reused.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WaiterKey(u64);

/// A queue of blocked tasks. Each has an *item* of type `T`, such as the value that it wants to
/// send, which goes to whoever notifies it.
///
/// A task whose timer has fired stays in the queue until it runs. If it is notified before that,
/// its wait succeeds, so no notification is wasted on a task that has timed out. A task in
/// `select!` waits in several queues, and only the first of them can notify it.
pub(crate) struct WaitQueue<T = ()> {
    list: RefCell<WaiterList<T>>,
    closed: Cell<bool>,
}

struct WaiterList<T> {
    /// Sorted by key. A waiter that leaves unnotified leaves a gap, `None`, so that the others need
    /// not move.
    waiters: VecDeque<(WaiterKey, Option<(TaskRef, T)>)>,
    gaps: usize,
    last: WaiterKey,
    /// The items of waiters that reached the front after another queue had notified them. `leave`
    /// gives these back.
    skipped: BTreeMap<WaiterKey, T>,
}

impl<T> WaiterList<T> {
    /// The item of the first waiter that can still be notified.
    fn first(&mut self) -> Option<&T> {
        while self.waiters.front()?.1.as_ref().is_none_or(|(task, _)| task.notified.get()) {
            let (key, waiter) = self.waiters.pop_front()?;
            self.skip(key, waiter);
        }
        self.waiters.front()?.1.as_ref().map(|(_, item)| item)
    }

    #[cold]
    #[inline(never)]
    fn skip(&mut self, key: WaiterKey, waiter: Option<(TaskRef, T)>) {
        match waiter {
            Some((_, item)) => _ = self.skipped.insert(key, item),
            None => self.gaps -= 1,
        }
    }

    fn remove(&mut self, key: WaiterKey) -> Option<T> {
        // Keys are consecutive unless gaps have been removed, so the index can usually be computed.
        let from_the_front = key.0.checked_sub(self.waiters.front()?.0.0)? as usize;
        let index = match self.waiters.get(from_the_front) {
            Some(waiter) if waiter.0 == key => from_the_front,
            _ => self.waiters.binary_search_by_key(&key, |waiter| waiter.0).ok()?,
        };
        let (_, item) = self.waiters[index].1.take()?;
        self.gaps += 1;
        // Compact only when nearly all entries are gaps, which keeps the cost per removal constant.
        if self.gaps * 8 > self.waiters.len() * 7 {
            self.waiters.retain(|waiter| waiter.1.is_some());
            self.gaps = 0;
        }
        Some(item)
    }
}

impl<T> WaitQueue<T> {
    pub(crate) const fn new() -> Self {
        let list = WaiterList {
            waiters: VecDeque::new(),
            gaps: 0,
            last: WaiterKey(0),
            skipped: BTreeMap::new(),
        };
        Self { list: RefCell::new(list), closed: Cell::new(false) }
    }

    /// Adds `me` at the back. It must run no user code until it has been notified or has left.
    #[inline(always)]
    pub(crate) fn enter(&self, me: &TaskRef, item: T) -> WaiterKey {
        me.notified.set(false);
        let list = &mut *self.list.borrow_mut();
        list.last.0 += 1;
        list.waiters.push_back((list.last, Some((Rc::clone(me), item))));
        list.last
    }

    /// Removes a waiter, and gives its item back. `None` if this queue has notified it.
    #[inline(never)]
    pub(crate) fn leave(&self, key: WaiterKey) -> Option<T> {
        let mut list = self.list.borrow_mut();
        list.remove(key).or_else(|| list.skipped.remove(&key))
    }

    /// Wakes the first waiter, if there is one, and returns its item.
    #[inline(always)]
    pub(crate) fn notify_one(&self) -> Option<T> {
        if self.list.borrow().waiters.is_empty() || self.closed.get() {
            return None;
        }
        let mut list = self.list.borrow_mut();
        loop {
            match list.waiters.pop_front()? {
                (_, Some((task, item))) if task.try_notify() => {
                    wake(task);
                    return Some(item);
                }
                (key, waiter) => list.skip(key, waiter),
            }
        }
    }

    /// As [`Self::notify_one`], but only if `accepts` returns true for the first waiter's item.
    pub(crate) fn notify_if(&self, accepts: impl FnOnce(&T) -> bool) -> Option<T> {
        let is_admitted = self.list.borrow_mut().first().is_some_and(accepts);
        if is_admitted { self.notify_one() } else { None }
    }

    /// Wakes every waiter without notifying it, so that each gets its item back. No waiter is
    /// notified from now on.
    pub(crate) fn close(&self) {
        if !self.closed.replace(true) {
            let list = self.list.borrow();
            list.waiters
                .iter()
                .flat_map(|waiter| &waiter.1)
                .for_each(|(task, _)| wake(Rc::clone(task)));
        }
    }

    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.closed.get()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.list.borrow_mut().first().is_none()
    }

    pub(crate) fn len(&self) -> usize {
        let list = self.list.borrow();
        list.waiters.len() - list.gaps
    }
}

impl WaitQueue {
    pub(crate) fn notify_all(&self) {
        while self.notify_one().is_some() {}
    }
}
