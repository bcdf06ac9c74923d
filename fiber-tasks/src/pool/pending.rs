//! Heartbeat scheduling: a `join` shares its second closure only when that is of use.
//!
//! A `join` links its second closure into a thread-local list, with plain stores. Mostly it unlinks
//! it again and calls it. It takes the slow path, the *heartbeat*, when a countdown of joins ends or
//! some worker is idle. To *publish* a closure is to move it from the list to a deque. The list is:
//!
//! - published for thieves only (*offered*), in a heartbeat that finds a worker idle;
//! - published as ordinary jobs, when its task blocks or yields, so that this thread can run them;
//! - set aside, while its task is paused at the end of a time slice.
//!
//! In a task that has just started, and after an offer, every join is offered at once (*eager*). That
//! ends when a join takes its offer back, which shows that the thieves have enough work.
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

/// A heartbeat costs about ten joins, so quick joins have one only every this many.
const MAX_JOINS_PER_HEARTBEAT: u32 = 512;

/// The newest job of a list.
pub(super) type Head = Cell<Option<NonNull<Header>>>;

/// What the fast path of a `join` touches.
pub(super) struct Pending {
    pub(super) joins: Head,
    /// The remaining items of parallel loops. A running loop is still taking items from those, so
    /// they are published only when it blocks, and never offered.
    pub(super) loops: Head,
    /// Joins until the next heartbeat. It is one outside a pool, and at the start of each turn.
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

/// The state that only the slow path needs. Each worker has one.
#[derive(Default)]
pub(super) struct Forks {
    /// Every join is offered.
    is_eager: Cell<bool>,
    joins_per_heartbeat: Cell<u32>,
    /// The first and the last heartbeat of this turn.
    heartbeats: Cell<Option<(Instant, Instant)>>,
    /// What each paused task has set aside.
    paused: RefCell<BTreeMap<Stamp, Kept>>,
    /// The published jobs that their owners do not have back yet, by their address on the stack.
    pub(super) published: RefCell<BTreeMap<*const u8, Arc<Claim>>>,
}

struct Kept {
    lists: [Option<NonNull<Header>>; 2],
    /// Newest first.
    offers: Vec<Job>,
}

/// Pauses the task if its time slice is over. It may therefore unwind.
#[cold]
#[track_caller]
pub(super) fn heartbeat() {
    let worker = Worker::current();
    // Code outside a task, such as a turn hook, cannot be paused.
    if scheduler::get().is_in_a_task() && worker.is_slice_over() {
        worker.forks.heartbeats.set(None);
        if may_preempt() {
            return worker.pause();
        }
        // Begins a new slice.
        worker.is_slice_over();
    }
}

impl Worker {
    /// Lets this thread fork while `serve` runs.
    pub(super) fn serve_with(&self, serve: impl FnOnce()) {
        get().any_idle.set(&self.registry.idle.any);
        crate::task::abort_on_unwind("a pool's worker has panicked", serve);
        // Suspended generators may still be in joins. Once published, those need no worker.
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
        // During a panic each join takes the slow path. That has a frame of its own, so its catch
        // does not hide an enclosing destructor from the unwind tables.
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

    /// Whether a loop should cut its piece in two: a thief would find nothing to take from this
    /// worker, and `earliest` has passed. The next join is then offered.
    pub(super) fn wants_cut(&self, earliest: Instant) -> bool {
        let wants = self.offers.is_empty() && Instant::now() >= earliest;
        if wants {
            self.set_eager(true);
        }
        wants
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

    /// Publishes every list. Needed when joins end out of order, as those in generators can.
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
