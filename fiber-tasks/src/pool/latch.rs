//! Counts the unfinished work that one owner waits for, and can cancel it. That work is the second
//! closure of a `join`, or the jobs of a `scope`.

use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, Waker};

use super::balance::while_joining;
use crate::blocking::cancel::Interruption;
use crate::blocking::region::as_cleanup;
use crate::blocking::{Interrupted, Reason, try_block_task_or_thread};
use crate::scheduler::{self, TaskAddress};
use crate::task::body::{Payload, discard};
use crate::task::{TaskId, abort, abort_on_unwind, lock};

pub(super) struct Latch {
    /// Released by `count_down` and acquired by `is_done`, so the owner sees all that the work did.
    count: AtomicUsize,
    /// It changes only under the lock.
    cancelled: AtomicBool,
    /// The last round of a shutdown that leaves this work alone.
    pub(super) spared_until: usize,
    pub(super) made_at: &'static Location<'static>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    owner: Option<Waker>,
    failure: Option<Payload>,
    /// The tasks that are running this work.
    runners: BTreeMap<TaskId, TaskAddress>,
}

impl Latch {
    pub(super) fn new(
        count: usize,
        spared_until: usize,
        made_at: &'static Location<'static>,
    ) -> Self {
        let (cancelled, state) = Default::default();
        Self { count: AtomicUsize::new(count), cancelled, spared_until, made_at, state }
    }

    /// The caller is the owner, or holds a count.
    #[inline]
    pub(super) fn count_up(&self) {
        self.count.fetch_add(1, Relaxed);
    }

    /// The owner may go on at once, so the caller must keep the latch alive by other means.
    pub(super) fn count_down(&self, by: usize) {
        if self.count.fetch_sub(by, AcqRel) == by {
            let owner = lock(&self.state).owner.take();
            owner.into_iter().for_each(Waker::wake);
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.count.load(Acquire) == 0
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }

    /// Cancels the tasks that run this work, and keeps the rest of it from starting.
    pub(super) fn cancel(&self) {
        let state = lock(&self.state);
        if !self.cancelled.swap(true, Relaxed) {
            state.runners.values().for_each(TaskAddress::cancel);
        }
    }

    /// Calls `work`, during which `cancel` reaches the running task. `None` if already cancelled.
    pub(super) fn run<R>(&self, work: impl FnOnce() -> R) -> Option<R> {
        let me = scheduler::current();
        let mut state = lock(&self.state);
        if self.is_cancelled() {
            return None;
        }
        state.runners.insert(me.id(), TaskAddress::of(&me));
        drop(state);
        let result = work();
        lock(&self.state).runners.remove(&me.id());
        Some(result)
    }

    /// Keeps the first failure. One that comes after `cancel` is taken as its result, and dropped.
    pub(super) fn fail(&self, payload: Payload) {
        let mut state = lock(&self.state);
        if state.failure.is_none() && !self.is_cancelled() {
            state.failure = Some(payload);
        } else {
            drop(state);
            discard(payload);
        }
    }

    pub(super) fn take_failure(&self) -> Option<Payload> {
        lock(&self.state).failure.take()
    }

    /// Waits until the count is zero, or the calling task is interrupted. It never unwinds, as the
    /// work may borrow from the caller.
    pub(super) fn wait(&self) -> Result<(), Interruption> {
        let poll = |context: &mut Context<'_>| {
            lock(&self.state).owner = Some(context.waker().clone());
            if self.is_done() { Poll::Ready(()) } else { Poll::Pending }
        };
        let wait = || while_joining(|| try_block_task_or_thread(Reason::Job, None, poll));
        match (!self.is_done()).then(|| abort_on_unwind(CANNOT_WAIT, wait)) {
            Some(Err(Interrupted::Unwind(interruption))) => Err(interruption),
            _ => Ok(()),
        }
    }

    /// Returns only when the count is zero.
    pub(super) fn wait_uncancellable(&self) {
        if !self.is_done() && abort_on_unwind(CANNOT_WAIT, || as_cleanup(|| self.wait())).is_err() {
            abort(CANNOT_WAIT);
        }
    }
}

pub(super) const CANNOT_WAIT: &str =
    "a task could not wait for a pool's work, which borrows from it";
