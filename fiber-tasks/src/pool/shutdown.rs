//! Shutting a pool down, in rounds that end at a barrier.
//!
//! In each round every worker cancels its tasks, and waits for them to unwind. Meanwhile it keeps
//! starting jobs, as a destructor may call `join` or `scope`.
//!
//! Cancelling the work of such a call would unwind the destructor, which aborts. So a round *spares*
//! the jobs of any join or scope that may be in a destructor. They end when their owner does. Any
//! that are left belong to suspended generators, and the next round cancels them.
//!
//! The pool stops after a round in which no worker has had a task. A worker counts the tasks since
//! it last reached the barrier, not since it noticed the round: until it notices, its tasks can still
//! give jobs to workers that have finished.
//!
//! A scheduler checks for a new round before it delivers any wake-up from another thread. So a task
//! is cancelled before it can see, as an error, that the shutdown has ended another task.

use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Context, Poll};

use super::registry::Registry;
use super::worker::Worker;
use crate::blocking::{
    PollFn, Reason, Until, block_on_any, block_task_or_thread, block_thread, region,
};
use crate::scheduler::{self, Driver};
use crate::task::{Task, lock};

pub(super) struct Shutdown {
    /// Zero while the pool is open. It changes only under the lock.
    round: AtomicUsize,
    barrier: Mutex<Barrier>,
}

struct Barrier {
    workers: usize,
    arrived: usize,
    any_was_busy: bool,
    has_stopped: bool,
}

impl Shutdown {
    pub(super) fn new(workers: usize) -> Self {
        let barrier = Barrier { workers, arrived: 0, any_was_busy: false, has_stopped: false };
        Self { round: AtomicUsize::new(0), barrier: Mutex::new(barrier) }
    }

    #[inline]
    pub(super) fn round(&self) -> usize {
        self.round.load(Acquire)
    }
}

impl Registry {
    pub(super) fn close(&self) {
        self.update_barrier(|_| self.shutdown.round.store(1, Release));
        self.wake_roots();
    }

    /// Removes a thread that has failed to start, so that the others do not wait for it.
    pub(super) fn leave_barrier(&self) {
        self.update_barrier(|barrier| barrier.workers -= 1);
    }

    fn update_barrier(&self, update: impl FnOnce(&mut Barrier)) {
        let mut barrier = lock(&self.shutdown.barrier);
        update(&mut barrier);
        if barrier.arrived > 0 && barrier.arrived == barrier.workers {
            barrier.arrived = 0;
            barrier.has_stopped = !std::mem::take(&mut barrier.any_was_busy);
            if !barrier.has_stopped {
                self.shutdown.round.fetch_add(1, Release);
            }
            drop(barrier);
            self.wake_roots();
        }
    }
}

impl Worker {
    /// Polled by the root task. Answers dump requests, and is ready once `condition` holds. Whoever
    /// changes the condition calls `wake_roots`.
    pub(super) fn poll_root(
        &self,
        context: &Context<'_>,
        condition: impl FnOnce() -> bool,
    ) -> Poll<()> {
        *lock(&self.remote().root) = Some(context.waker().clone());
        self.answer_dump_requests();
        if condition() { Poll::Ready(()) } else { Poll::Pending }
    }

    /// For the root task of a closed pool. Returns when no worker runs tasks any more.
    pub(super) fn shut_down(&self) {
        let (registry, has_stopped) =
            (&*self.registry, || lock(&self.registry.shutdown.barrier).has_stopped);
        if cfg!(panic = "abort") {
            // The started tasks are leaked, and get no more turns.
            registry.update_barrier(|barrier| barrier.arrived += 1);
            _ = block_thread(|context| self.poll_root(context, has_stopped), None);
            return;
        }
        while !has_stopped() {
            self.check_shutdown();
            let round = self.round.get();
            self.wait_for_cancelled_tasks();
            registry.update_barrier(|barrier| {
                barrier.arrived += 1;
                barrier.any_was_busy |= self.was_busy.replace(scheduler::get().task_count() > 1);
            });
            let is_over = || has_stopped() || registry.shutdown.round() > round;
            _ = block_task_or_thread(Reason::Shutdown, None, |context| {
                self.poll_root(context, is_over)
            });
        }
    }

    fn wait_for_cancelled_tasks(&self) {
        loop {
            while self.start_one(|| self.find_job()) {}
            let mut cancelled = scheduler::get().tasks();
            cancelled.retain(|task| task.cancelled.get());
            if cancelled.is_empty() {
                return;
            }
            // The end of any task wakes the root.
            for task in cancelled.iter().filter(|task| !task.finished.get()) {
                // Keep answering dump requests: they are how a user finds a destructor that hangs.
                let (answer, never) =
                    (|context: &mut Context<'_>| self.poll_root(context, || false), &mut None);
                let (ended, dumps) =
                    (&mut Until(|| task.finished.get()), &mut PollFn::new(answer, never));
                _ = block_on_any(&mut [Some(ended), Some(dumps)], Reason::Shutdown, None);
            }
        }
    }

    #[cold]
    pub(super) fn begin_round(&self) {
        let (round, spared) = (self.registry.shutdown.round(), self.spared.borrow());
        self.round.set(round);
        if cfg!(panic = "unwind") {
            let is_spared =
                |task: &Task| spared.get(&task.id()).is_some_and(|&until| round <= until);
            scheduler::get().close(|task| task.index.get() > 0 && !is_spared(task));
        }
    }

    pub(super) fn spare(&self, task: &Task, until: usize) {
        let mut spared = self.spared.borrow_mut();
        if spared.len() > 2 * scheduler::get().task_count() {
            let live = scheduler::get().tasks();
            *spared = live.iter().filter_map(|task| spared.remove_entry(&task.id())).collect();
        }
        spared.insert(task.id(), until);
    }

    /// The last round that is to spare the work that `owner` gives out now.
    pub(super) fn rounds_to_spare(&self, owner: Option<&Task>) -> usize {
        let may_be_cleanup = |owner: &Task| {
            region::may_be_shielded(owner) || self.spared.borrow().contains_key(&owner.id())
        };
        self.round.get().max(usize::from(owner.is_some_and(may_be_cleanup)))
    }
}
