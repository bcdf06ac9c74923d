//! Records which tasks are unwinding.
//!
//! `thread::panicking` is true if any task of the thread is unwinding, and does not say which. A
//! *panic epoch* lasts from when it becomes true until it is next seen to be false. Records from
//! earlier epochs no longer count. Within an epoch:
//!
//! - A task that has not run is not unwinding.
//! - An unwind that this crate starts belongs to the task that it is started in.
//! - The panic that began the epoch belongs to the task that was running then.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::thread;

use fiber_context::__private::scheduling::is_panicking_for_a_drop;

use super::{Scheduler, get, new_stamp, wake};
use crate::task::{Stamp, Task};

pub(crate) struct Panics {
    /// When the current epoch began, or zero if there is none.
    epoch: Cell<Stamp>,
    /// In this epoch an unwind has begun during another, so `thread::panicking` does not show when
    /// either ends.
    overlapped: Cell<bool>,
    /// The tasks whose interruption is deferred until the epoch ends, by their index in the task
    /// list.
    deferred: RefCell<BTreeMap<usize, Deferral>>,
}

/// Why an interruption has to wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Deferral {
    /// The task is taken to be unwinding.
    Unwinding,
    /// The task may have caught its unwind.
    PossiblyUnwinding,
}

/// Records that the running task has run while the thread is panicking, if it is. Call it after
/// user code has run: before every switch, and before deciding whether to interrupt the task.
#[inline(always)]
pub(crate) fn note_panic() {
    if thread::panicking() {
        get().note_turn_in_a_panic();
    }
}

impl Scheduler {
    #[cold]
    fn note_turn_in_a_panic(&self) {
        let (me, stamp) = (self.current().unwrap_or_default(), new_stamp());
        if !self.panics.in_epoch() {
            self.panics.epoch.set(stamp);
            // If the cause is a coroutine's drop, the task itself is not unwinding. `fiber_context`
            // has a record of that unwind, which ends with the drop.
            if !is_panicking_for_a_drop() {
                me.unwinding_since.set(stamp);
            }
        }
        me.ran_in_a_panic.set(stamp);
        // The scheduler looks for the end of the epoch when it polls.
        self.poll_at_next_switch();
    }

    /// Records the unwind that `me`, the running task, is about to throw.
    pub(crate) fn note_throw(&self, me: &Task) {
        self.panics.end_epoch_if_over();
        let stamp = new_stamp();
        if !self.panics.in_epoch() {
            self.panics.epoch.set(stamp);
        }
        self.panics.overlapped.update(|overlapped| overlapped || thread::panicking());
        me.unwinding_since.set(stamp);
        me.ran_in_a_panic.set(stamp);
        self.poll_at_next_switch();
    }
}

impl Panics {
    pub(super) const fn new() -> Self {
        Self {
            epoch: Cell::new(0),
            overlapped: Cell::new(false),
            deferred: RefCell::new(BTreeMap::new()),
        }
    }

    /// If the thread was already panicking before the run, that panic belongs to no task, and its
    /// epoch lasts for the whole run.
    pub(super) fn start(&self) {
        self.epoch.set(if thread::panicking() { new_stamp() } else { 0 });
        self.overlapped.set(false);
    }

    pub(super) fn stop(&self) {
        self.deferred.take();
    }

    /// Whether an epoch has been noted, and has not been seen to end.
    #[inline]
    pub(crate) fn in_epoch(&self) -> bool {
        self.epoch.get() != 0
    }

    pub(crate) fn epoch(&self) -> Stamp {
        self.epoch.get()
    }

    #[inline]
    pub(super) fn end_epoch_if_over(&self) {
        if self.in_epoch() && !thread::panicking() {
            self.epoch.set(0);
            self.overlapped.set(false);
            self.deferred
                .take()
                .into_keys()
                .filter_map(|index| get().task_at(index))
                .for_each(wake);
        }
    }

    /// Whether the thread is panicking, and `task` has run in this epoch.
    pub(crate) fn has_run(&self, task: &Task) -> bool {
        thread::panicking() && self.in_epoch() && task.ran_in_a_panic.get() >= self.epoch.get()
    }

    /// Whether `task` has an unwind on record that began in this epoch, and after `stamp`.
    pub(crate) fn is_recorded(&self, task: &Task, stamp: Stamp) -> bool {
        task.unwinding_since.get() >= self.epoch.get().max(stamp)
    }

    pub(crate) fn have_overlapped(&self) -> bool {
        self.overlapped.get()
    }

    /// Has `task` woken when the epoch ends, so that its interruption is decided again.
    pub(crate) fn defer(&self, task: &Task, deferral: Deferral) {
        self.deferred.borrow_mut().insert(task.index.get(), deferral);
    }

    /// Picks one task that may have caught its unwind, assumes that it has, and wakes it. Returns
    /// whether there was one.
    ///
    /// This is the last resort when no task can run, so that the epoch would never end.
    pub(super) fn assume_one_caught(&self) -> bool {
        let mut deferred = self.deferred.borrow_mut();
        let uncertain = deferred.iter().find(|entry| *entry.1 == Deferral::PossiblyUnwinding);
        let Some((&index, _)) = uncertain else { return false };
        deferred.remove(&index);
        if let Some(task) = get().task_at(index) {
            task.unwinding_since.set(0);
            wake(task);
        }
        true
    }
}
