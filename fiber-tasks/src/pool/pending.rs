//! The running task's joins that no other task knows of, and the heartbeat that publishes them.
//!
//! A `join` links its second closure into a list that only its thread sees, with plain stores. It
//! takes a slow path, the heartbeat, when its countdown ends or some worker is idle. The list is:
//!
//! - offered to thieves, in a heartbeat that finds a worker idle;
//! - queued as jobs, when its task blocks or yields;
//! - kept, when its task pauses at the end of a time slice.
//!
//! After an offer, and in a task that has just started, every join is offered until the owner has
//! taken one back. Until then nothing shows that the thieves have enough.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{iter, thread};

use super::job::Job;
use super::latch::Latch;
use super::registry::Deque;
use super::stack_job::{Claim, Header, JobRef};
use super::worker::Worker;
use crate::blocking::{may_preempt, preempt};
use crate::scheduler::{self, new_stamp};
use crate::task::{Stamp, Task};

/// How long a task computes before it lets the others have a turn, and how long new jobs may keep
/// old ones from starting. A pause costs about a microsecond.
pub(super) const TIME_SLICE: Duration = Duration::from_millis(1);

/// A heartbeat costs about ten joins, so joins in quick succession have one only so often.
const MAX_JOINS_PER_HEARTBEAT: u32 = 512;

/// The newest job of a list.
pub(super) type Head = Cell<Option<NonNull<Header>>>;

/// What the fast path of a `join` touches.
pub(super) struct Pending {
    pub(super) joins: Head,
    /// The rests of loops. They can be split off only while the loop is blocked, and are never offered.
    pub(super) loops: Head,
    /// It stays at one outside a pool, and at the start of each turn.
    countdown: Cell<u32>,
    any_idle: Cell<*const AtomicBool>,
}

static NO_POOL: AtomicBool = AtomicBool::new(false);

thread_local! {
    static PENDING: Pending = const {
        Pending {
            joins: Cell::new(None),
            loops: Cell::new(None),
            countdown: Cell::new(1),
            any_idle: Cell::new(&raw const NO_POOL),
        }
    };
}

/// `LocalKey::with` would keep the code that uses it from being inlined.
#[inline(always)]
pub(super) fn get() -> &'static Pending {
    // SAFETY: the thread-local has no destructor, and is not `Sync`, so the reference stays on its
    // thread. None is kept across a call of foreign code.
    unsafe { &*PENDING.with(ptr::from_ref) }
}

impl Pending {
    /// Counts a join. If this returns true, [`heartbeat`] must follow.
    #[inline(always)]
    pub(super) fn tick(&self) -> bool {
        let left = self.countdown.get() - 1;
        // SAFETY: the flag is a static, or that of the pool while `serve_with` keeps it alive.
        let is_due = left == 0 || unsafe { &*self.any_idle.get() }.load(Relaxed);
        if !is_due {
            self.countdown.set(left);
        }
        is_due
    }
}

/// A worker's part of this.
#[derive(Default)]
pub(super) struct Forks {
    /// Every join is offered.
    is_eager: Cell<bool>,
    joins_per_heartbeat: Cell<u32>,
    /// The first and the last heartbeat of this turn.
    heartbeats: Cell<Option<(Instant, Instant)>>,
    /// What the tasks that are in a pause have kept.
    paused: RefCell<BTreeMap<Stamp, Kept>>,
    /// The published jobs that their owners do not have back yet.
    pub(super) published: RefCell<BTreeMap<*const u8, Arc<Claim>>>,
}

struct Kept {
    lists: [Option<NonNull<Header>>; 2],
    /// Newest first.
    offers: Vec<Job>,
}

/// Keeps the time, and pauses the task at the end of its slice. It may therefore unwind.
#[cold]
#[track_caller]
pub(super) fn heartbeat() {
    let worker = Worker::current();
    // A turn hook, say, has no turn whose end could be waited for.
    if scheduler::get().is_in_a_task() && worker.is_slice_over() {
        worker.forks.heartbeats.set(None);
        if may_preempt() {
            return worker.pause();
        }
        worker.is_slice_over();
    }
}

impl Worker {
    /// Lets this thread fork while `serve` runs.
    pub(super) fn serve_with(&self, serve: impl FnOnce()) {
        get().any_idle.set(&self.registry.idle.any);
        crate::task::abort_on_unwind("a pool's worker has panicked", serve);
        // Suspended generators may still be in joins, which from here on go by their claims.
        self.publish_all();
        get().any_idle.set(&NO_POOL);
        get().countdown.set(1);
    }

    /// Notes a heartbeat, and sets the countdown to the next.
    pub(super) fn is_slice_over(&self) -> bool {
        let (forks, now) = (&self.forks, Instant::now());
        let (first, last) = forks.heartbeats.get().unwrap_or((now, now));
        forks.heartbeats.set(Some((first, now)));
        let is_quick = now - last < TIME_SLICE / 16 && first != now;
        let doubled = MAX_JOINS_PER_HEARTBEAT.min(2 * forks.joins_per_heartbeat.get());
        forks.joins_per_heartbeat.set(if is_quick { doubled.max(1) } else { 1 });
        // The slow path is out of line, where the unwind tables can see a destructor around it.
        let each_join = forks.is_eager.get() || thread::panicking();
        get().countdown.set(if each_join { 1 } else { forks.joins_per_heartbeat.get() });
        scheduler::get().poll_at_next_switch();
        now - first >= TIME_SLICE
    }

    pub(super) fn set_eager(&self, is_eager: bool) {
        self.forks.is_eager.set(is_eager && self.registry.workers.len() > 1);
        get().countdown.set(1);
    }

    pub(super) fn paused_tasks(&self) -> usize {
        self.forks.paused.borrow().len()
    }

    /// Offers the running task's joins, if thieves may want them.
    pub(super) fn offer_if_wanted(&self) {
        if self.forks.is_eager.get() || self.registry.idle.any.load(Relaxed) {
            self.set_eager(true);
            self.has_forked.set(true);
            self.publish(get().joins.take(), &self.offers);
        }
    }

    /// Whether a thief would find nothing to take from this worker. The next join is then offered.
    pub(super) fn needs_an_offer(&self) -> bool {
        let has_none = self.offers.is_empty();
        if has_none {
            self.set_eager(true);
        }
        has_none
    }

    /// The running task has blocked or yielded, so its second closures must be able to start.
    pub(super) fn end_forking_turn(&self, task: &Task) {
        if self.forks.heartbeats.take().is_some() {
            get().countdown.set(1);
            let offers = self.take_offers();
            offers.into_iter().rev().for_each(|job| self.push(&self.jobs, job));
            for list in [&get().joins, &get().loops] {
                self.publish_for(Some(task), list.take(), &self.jobs);
            }
        }
    }

    /// For a join that is not the newest when it ends, as one in a generator may not be.
    pub(super) fn publish_all(&self) {
        let mut lists = vec![get().joins.take(), get().loops.take()];
        for kept in self.forks.paused.borrow_mut().values_mut() {
            lists.extend(std::mem::take(&mut kept.lists));
        }
        lists.into_iter().for_each(|list| self.publish(list, &self.jobs));
    }

    fn publish(&self, newest: Option<NonNull<Header>>, queue: &Deque) {
        self.publish_for(scheduler::get().current().as_deref(), newest, queue);
    }

    /// Thieves take the oldest job, which in a recursion is the largest, so that goes in first.
    fn publish_for(&self, owner: Option<&Task>, newest: Option<NonNull<Header>>, queue: &Deque) {
        // SAFETY: a job in a list is out, and so alive.
        let jobs =
            Vec::from_iter(iter::successors(newest, |job| unsafe { job.as_ref() }.next.get()));
        for job in jobs.into_iter().rev() {
            let made_at = owner.map_or(self.registry.running.made_at, Task::spawned_at);
            // SAFETY: the caller has taken the list, which only this thread fills.
            let job_ref =
                unsafe { JobRef::new(job, Latch::new(1, self.rounds_to_spare(owner), made_at)) };
            self.forks.published.borrow_mut().insert(job.as_ptr().cast(), Arc::clone(&job_ref.0));
            self.push(queue, Box::new(job_ref));
        }
    }

    fn take_offers(&self) -> Vec<Job> {
        iter::from_fn(|| self.offers.pop()).filter(|job| !job.is_taken_back()).collect()
    }

    /// Yields, but keeps the task's joins from starting on this thread, which would only need more
    /// stacks for the same work.
    fn pause(&self) {
        struct Paused<'a>(&'a Worker, Stamp);

        impl Drop for Paused<'_> {
            fn drop(&mut self) {
                let Self(worker, stamp) = *self;
                let kept = worker.forks.paused.borrow_mut().remove(&stamp).expect("it is paused");
                for (list, kept) in [&get().joins, &get().loops].into_iter().zip(kept.lists) {
                    worker.publish(list.replace(kept), &worker.jobs);
                }
                kept.offers.into_iter().rev().for_each(|job| worker.push(&worker.offers, job));
                worker.is_slice_over();
            }
        }

        let kept =
            Kept { lists: [get().joins.take(), get().loops.take()], offers: self.take_offers() };
        let paused = Paused(self, new_stamp());
        self.forks.paused.borrow_mut().insert(paused.1, kept);
        get().countdown.set(1);
        preempt();
    }
}
