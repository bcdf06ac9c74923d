//! Records which tasks are unwinding.
//!
//! `thread::panicking` speaks of all tasks at once. An *epoch* lasts from when it becomes true
//! until it is next seen false, which ends every record. Within an epoch:
//!
//! - A task that has not run is not unwinding.
//! - An unwind that this crate throws is its task's.
//! - A panic that begins the epoch belongs to the task in whose turn it does.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::thread;

use fiber_context::__private::scheduling::is_panicking_for_a_drop;

use super::{Scheduler, get, new_stamp, wake};
use crate::task::{Stamp, Task};

pub(crate) struct Panics {
    /// When the present epoch began, or zero.
    epoch: Cell<Stamp>,
    /// An unwind has begun during another, so that `thread::panicking` does not show its end.
    overlapped: Cell<bool>,
    /// By their index, the tasks whose interruption waits for the end of the epoch.
    deferred: RefCell<BTreeMap<usize, Deferral>>,
}

/// Why an interruption has to wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Deferral {
    Unwinding,
    /// The task may have caught its unwind.
    PossiblyUnwinding,
}

/// Must precede every switch, and any judgement of a task that has run its own code.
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
        if !self.panics.is_on() {
            self.panics.epoch.set(stamp);
            // The core has a record of a coroutine's drop, which ends with that drop.
            if !is_panicking_for_a_drop() {
                me.unwinding_since.set(stamp);
            }
        }
        me.ran_in_a_panic.set(stamp);
        // Every switch looks for the end of the epoch.
        self.poll_at_next_switch();
    }

    /// Records the unwind that `me`, the running task, is about to throw.
    pub(crate) fn note_throw(&self, me: &Task) {
        self.panics.end_epoch_if_over();
        let stamp = new_stamp();
        if !self.panics.is_on() {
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

    /// A panic from before the run belongs to no task, and lasts throughout.
    pub(super) fn start(&self) {
        self.epoch.set(if thread::panicking() { new_stamp() } else { 0 });
        self.overlapped.set(false);
    }

    pub(super) fn stop(&self) {
        self.deferred.take();
    }

    /// Whether an epoch has been noted, and has not been seen to end.
    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.epoch.get() != 0
    }

    pub(crate) fn epoch(&self) -> Stamp {
        self.epoch.get()
    }

    #[inline]
    pub(super) fn end_epoch_if_over(&self) {
        if self.is_on() && !thread::panicking() {
            self.epoch.set(0);
            self.overlapped.set(false);
            self.deferred
                .take()
                .into_keys()
                .filter_map(|index| get().task_at(index))
                .for_each(wake);
        }
    }

    /// Whether the thread is panicking, and `task` has run since it began to.
    pub(crate) fn has_run(&self, task: &Task) -> bool {
        thread::panicking() && self.is_on() && task.ran_in_a_panic.get() >= self.epoch.get()
    }

    /// Whether `task` has an unwind on record that began after `stamp`.
    pub(crate) fn is_recorded(&self, task: &Task, stamp: Stamp) -> bool {
        task.unwinding_since.get() >= self.epoch.get().max(stamp)
    }

    pub(crate) fn have_overlapped(&self) -> bool {
        self.overlapped.get()
    }

    /// Wakes `task` at the end of the epoch.
    pub(crate) fn defer(&self, task: &Task, defer: Deferral) {
        self.deferred.borrow_mut().insert(task.index.get(), defer);
    }

    /// For when nothing else can happen, so that the epoch cannot end: takes one task that may have
    /// caught its unwind to have done so. Returns whether there was one.
    pub(super) fn release_one(&self) -> bool {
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
