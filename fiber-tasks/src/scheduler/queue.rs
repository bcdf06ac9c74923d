//! The line in which tasks wait for a lock, a channel or a socket.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use super::wake;
use crate::task::TaskRef;

/// Names one stay in one line.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place(u64);

/// Each waiter may bring a `T`, for whoever notifies it.
///
/// A task whose timer has fired stays in line until it runs. So a notification in the same tick
/// reaches it and counts, and none goes to a task that will ignore it. A task may stand in several
/// lines; the first to notify it has it.
pub(crate) struct WaitQueue<T = ()> {
    line: RefCell<Line<T>>,
    closed: Cell<bool>,
}

struct Line<T> {
    /// In the order of their places. One that leaves from the middle leaves a gap.
    waiters: VecDeque<(Place, Option<(TaskRef, T)>)>,
    gaps: usize,
    last: Place,
    /// What those brought whose turn came after another line had notified them.
    passed_over: BTreeMap<Place, T>,
}

impl<T> Line<T> {
    /// What the first waiter that can be notified has brought.
    fn first(&mut self) -> Option<&T> {
        while self.waiters.front()?.1.as_ref().is_none_or(|(task, _)| task.notified.get()) {
            let (place, waiter) = self.waiters.pop_front()?;
            self.pass_over(place, waiter);
        }
        self.waiters.front()?.1.as_ref().map(|(_, brought)| brought)
    }

    #[cold]
    #[inline(never)]
    fn pass_over(&mut self, place: Place, waiter: Option<(TaskRef, T)>) {
        match waiter {
            Some((_, brought)) => _ = self.passed_over.insert(place, brought),
            None => self.gaps -= 1,
        }
    }

    fn remove(&mut self, place: Place) -> Option<T> {
        // Places are consecutive, except where gaps were closed.
        let from_the_front = place.0.checked_sub(self.waiters.front()?.0.0)? as usize;
        let index = match self.waiters.get(from_the_front) {
            Some(waiter) if waiter.0 == place => from_the_front,
            _ => self.waiters.binary_search_by_key(&place, |waiter| waiter.0).ok()?,
        };
        let (_, brought) = self.waiters[index].1.take()?;
        self.gaps += 1;
        if self.gaps * 8 > self.waiters.len() * 7 {
            self.waiters.retain(|waiter| waiter.1.is_some());
            self.gaps = 0;
        }
        Some(brought)
    }
}

impl<T> WaitQueue<T> {
    pub(crate) const fn new() -> Self {
        let line = Line {
            waiters: VecDeque::new(),
            gaps: 0,
            last: Place(0),
            passed_over: BTreeMap::new(),
        };
        Self { line: RefCell::new(line), closed: Cell::new(false) }
    }

    /// Puts `me` at the end. It must run none of its own code until it is notified or has left.
    #[inline(always)]
    pub(crate) fn enter(&self, me: &TaskRef, brought: T) -> Place {
        me.notified.set(false);
        let line = &mut *self.line.borrow_mut();
        line.last.0 += 1;
        line.waiters.push_back((line.last, Some((Rc::clone(me), brought))));
        line.last
    }

    /// Gives back what the waiter brought, unless this line has notified it.
    #[inline(never)]
    pub(crate) fn leave(&self, place: Place) -> Option<T> {
        let mut line = self.line.borrow_mut();
        line.remove(place).or_else(|| line.passed_over.remove(&place))
    }

    /// Notifies the first waiter, if there is one, and takes what it brought.
    #[inline(always)]
    pub(crate) fn notify_one(&self) -> Option<T> {
        if self.line.borrow().waiters.is_empty() || self.closed.get() {
            return None;
        }
        let mut line = self.line.borrow_mut();
        loop {
            match line.waiters.pop_front()? {
                (_, Some((task, brought))) if task.try_notify() => {
                    wake(task);
                    return Some(brought);
                }
                (place, waiter) => line.pass_over(place, waiter),
            }
        }
    }

    /// As [`Self::notify_one`], if `admit` agrees to what the first waiter brought.
    pub(crate) fn notify_if(&self, admit: impl FnOnce(&T) -> bool) -> Option<T> {
        let is_admitted = self.line.borrow_mut().first().is_some_and(admit);
        if is_admitted { self.notify_one() } else { None }
    }

    /// Sends every waiter away, now and later.
    pub(crate) fn close(&self) {
        if !self.closed.replace(true) {
            let line = self.line.borrow();
            line.waiters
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
        self.line.borrow_mut().first().is_none()
    }

    pub(crate) fn len(&self) -> usize {
        let line = self.line.borrow();
        line.waiters.len() - line.gaps
    }
}

impl WaitQueue {
    pub(crate) fn notify_all(&self) {
        while self.notify_one().is_some() {}
    }
}
