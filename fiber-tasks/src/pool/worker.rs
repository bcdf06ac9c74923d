//! One thread of a pool: it drives the thread's scheduler, and starts a task for each job.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Instant;

use super::balance::{Balance, joining};
use super::job::Job;
use super::pending::{Forks, TIME_SLICE};
use super::registry::{Deque, Registry, Remote, steal};
use crate::scheduler::{self, Driver, Idle};
use crate::task::body::{BodyCell, Outcome};
use crate::task::{Task, TaskId, TaskRef, catch_in_frame, out_of_line, peek};

/// A worker takes the newest job, but every so many searches an old one, so that none starves.
const FAIRNESS_INTERVAL: usize = 16;

/// A poll starts one job, plus one for every this many ready tasks. With only one, starting `n` tasks
/// that stay ready would take quadratic time.
const READY_PER_START: usize = 8;

pub(super) struct Worker {
    pub(super) registry: Arc<Registry>,
    pub(super) index: usize,
    /// This worker takes the newest, so that a recursion goes depth first and needs few stacks.
    pub(super) jobs: Deque,
    /// Second closures of the running task's joins. Only other workers take from this deque.
    pub(super) offers: Deque,
    pub(super) forks: Forks,
    pub(super) balance: Balance,
    searches: Cell<usize>,
    last_fair_search: Cell<Instant>,
    /// It has started no job since it was last idle.
    was_idle: Cell<bool>,
    /// It has taken part in fork-join since it last slept. More tends to follow, so it spins first.
    pub(super) has_forked: Cell<bool>,
    /// How many of its tasks run a job of a fork, and have not had a turn yet.
    forks_before_first_turn: Cell<usize>,
    /// The task that it started last. Once finished, its allocation is reused.
    last_started: Cell<Option<TaskRef>>,
    /// The last round of the shutdown that this worker has begun.
    pub(super) round: Cell<usize>,
    /// It has had a task since it last finished a round.
    pub(super) was_busy: Cell<bool>,
    /// The tasks that a shutdown spares, each until which round.
    pub(super) spared: RefCell<BTreeMap<TaskId, usize>>,
}

thread_local! {
    /// It has no destructor, as `process::exit` runs those while the thread's tasks can still go on.
    static WORKER: ManuallyDrop<Cell<Option<Rc<Worker>>>> = const { ManuallyDrop::new(Cell::new(None)) };
}

impl Worker {
    /// Makes the running scheduler a worker while `serve` runs.
    pub(super) fn enter(
        registry: Arc<Registry>,
        index: usize,
        [jobs, offers]: [Deque; 2],
        serve: impl FnOnce(&Self),
    ) {
        let (forks, balance, searches, was_idle, has_forked, last_started, round, was_busy, spared) =
            Default::default();
        let last_fair_search = Cell::new(Instant::now());
        let worker = Rc::new(Self {
            registry,
            index,
            jobs,
            offers,
            forks,
            balance,
            searches,
            last_fair_search,
            was_idle,
            has_forked,
            forks_before_first_turn: Cell::new(0),
            last_started,
            round,
            was_busy,
            spared,
        });
        WORKER.with(|own| own.set(Some(Rc::clone(&worker))));
        scheduler::get().set_driver(Some(worker.clone()));
        worker.serve_with(|| serve(&worker));
        scheduler::get().set_driver(None);
        // What is left belongs to joins in suspended generators. With `panic = "abort"`, any job may be.
        std::iter::from_fn(|| worker.jobs.pop().or_else(|| worker.offers.pop()))
            .for_each(crate::task::body::discard);
        WORKER.with(|own| own.take());
    }

    #[inline]
    pub(super) fn try_current() -> Option<Rc<Self>> {
        WORKER.with(|own| peek(own))
    }

    #[inline]
    #[track_caller]
    pub(super) fn current() -> Rc<Self> {
        Self::try_current()
            .expect("fork-join works only in a pool's task: call it inside `Pool::install`")
    }

    /// This thread's worker, if it is one of that pool.
    #[inline]
    pub(super) fn of(registry: &Arc<Registry>) -> Option<Rc<Self>> {
        Self::try_current().filter(|worker| Arc::ptr_eq(&worker.registry, registry))
    }

    pub(super) fn remote(&self) -> &Remote {
        &self.registry.workers[self.index]
    }

    /// The other workers, in an order that differs between threads and between searches.
    fn others(&self) -> impl Iterator<Item = &Remote> {
        let (workers, others) = (&self.registry.workers, self.registry.workers.len() - 1);
        let first = self.searches.get() / FAIRNESS_INTERVAL;
        (0..others)
            .map(move |step| &workers[(self.index + 1 + (first + step) % others) % workers.len()])
    }

    #[inline]
    pub(super) fn push(&self, queue: &Deque, job: Job) {
        queue.push(job);
        if self.registry.workers.len() > 1 {
            self.registry.wake_one();
        }
    }

    /// A join has taken its published job back unstarted, which shows that no thief needs more.
    pub(super) fn note_taken_back(&self) {
        self.set_eager(false);
        // Drop the stale references to such jobs, or a task that never blocks would fill the deques.
        for queue in [&self.offers, &self.jobs] {
            if let Some(job) = std::iter::from_fn(|| queue.pop()).find(|job| !job.is_taken_back()) {
                self.push(queue, job);
            }
        }
    }

    fn injected(&self) -> Option<Job> {
        steal(|| self.registry.injector.steal())
    }

    pub(super) fn stolen(&self) -> Option<Job> {
        self.others().find_map(|other| steal(|| other.jobs.steal()))
    }

    fn offered(&self) -> Option<Job> {
        self.others().find_map(|other| steal(|| other.offers.steal()))
    }

    /// The oldest job of the injector, this worker or another. `turn` picks which is tried first.
    fn oldest(&self, turn: usize) -> Option<Job> {
        (turn..turn + 3).find_map(|source| match source % 3 {
            0 => self.injected(),
            1 => steal(|| self.remote().jobs.steal()),
            _ => self.stolen(),
        })
    }

    pub(super) fn find_job(&self) -> Option<Job> {
        self.searches.update(|searches| searches.wrapping_add(1));
        let searches = self.searches.get();
        // In a recursion, starting an old job begins another chain of blocked tasks, each with a
        // stack. So while tasks wait in joins, it happens only once per time slice.
        let is_fair = searches.is_multiple_of(FAIRNESS_INTERVAL)
            && (joining() == 0 || self.last_fair_search.get().elapsed() >= TIME_SLICE);
        if is_fair {
            self.last_fair_search.set(Instant::now());
            return self.oldest(crate::blocking::random_below(3));
        }
        self.jobs.pop().or_else(|| self.injected()).or_else(|| self.stolen())
    }

    /// Starts the first job from `source` that its owner has not taken back.
    pub(super) fn start_one(&self, source: impl FnMut() -> Option<Job>) -> bool {
        std::iter::from_fn(source)
            .find(|job| !job.is_taken_back())
            .map(|job| self.start(job))
            .is_some()
    }

    /// Starts a task for `job`. A cancelled job gets one too, so that its destructors can block.
    fn start(&self, job: Job) {
        self.balance.note_start();
        self.was_busy.set(true);
        self.has_forked.update(|has_forked| has_forked || job.latch().is_some());
        let spared_until = job.latch().map_or(0, |latch| latch.spared_until);
        let is_cancelled = self.registry.shutdown.round() > spared_until
            || job.latch().is_some_and(|latch| latch.is_cancelled());
        let spawned_at = job.spawned_at();
        let running = Running { is_spawned: job.latch().is_none(), job: Some(job) };
        self.forks_before_first_turn.update(|count| count + usize::from(!running.is_spawned));
        let call = BodyCell::new(move || running.run(), false);
        call.detach();
        if let Some(last) = self.last_started.take().filter(|last| last.finished.get()) {
            scheduler::get().recycle(&last);
        }
        let task = scheduler::get().add_task(call, 0, None, spawned_at);
        if is_cancelled {
            scheduler::cancel(Rc::clone(&task));
        } else if spared_until > 0 {
            self.spare(&task, spared_until);
        }
        self.last_started.set(Some(task));
    }

    /// Passes on a wake-up that may have been meant for a job which this worker leaves queued.
    fn leave_idle(&self) {
        if self.was_idle.take() && (self.registry.has_jobs() || self.registry.has_offers()) {
            self.registry.wake_one();
        }
    }
}

/// Calls a job's function and catches its panic or cancellation.
///
/// A job stores its own result, so for the running task, if any, this catch stands in for the one
/// in `Task::execute`.
#[inline(always)]
pub(super) fn catch_job<T>(function: impl FnOnce() -> T) -> thread::Result<T> {
    let me = scheduler::get().current();
    let base = me.as_ref().map(|me| me.base.get());
    let enter = |frame| me.iter().for_each(|me| me.base.set(frame));
    let result = catch_in_frame(enter, || out_of_line(function));
    if let Some((me, base)) = me.zip(base) {
        me.base.set(base);
        me.finishing.set(true);
        result.as_ref().err().inspect(|payload| me.report_panic(payload));
    }
    result
}

/// A job that has a task. Dropping it counts a spawned job as ended, even one that never ran.
struct Running {
    job: Option<Job>,
    is_spawned: bool,
}

impl Running {
    fn run(mut self) {
        Worker::current().set_eager(true);
        self.take_job().expect("a job runs once").run();
    }

    fn take_job(&mut self) -> Option<Job> {
        let job = self.job.take()?;
        if let Some(worker) = Worker::try_current().filter(|_| !self.is_spawned) {
            worker.forks_before_first_turn.update(|count| count - 1);
        }
        Some(job)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        crate::task::body::discard(self.take_job());
        if let Some(worker) = Worker::try_current().filter(|_| self.is_spawned) {
            worker.registry.note_end_of_spawned(worker.index);
        }
    }
}

impl Driver for Worker {
    fn end_turn(&self, task: &Task) {
        self.end_forking_turn(task);
    }

    fn poll(&self) {
        self.check_shutdown();
        let limit = 1 + scheduler::get().ready_count() / READY_PER_START;
        // Each job of a fork may queue more, and cause another poll. So those also have this limit for
        // a whole pass over the ready tasks. A tree of forks would otherwise grow faster than a
        // cancellation descends it, which is one level in a pass.
        let has_room = || self.forks_before_first_turn.get() < limit;
        match self.paused_tasks() {
            0 => {
                for _ in 0..limit {
                    let may_start = has_room() && self.defers_until().is_none();
                    if !(may_start && self.start_one(|| self.find_job())) {
                        break;
                    }
                }
            }
            // A long computation is paused. Start one more job, so that it cannot starve the queues.
            // With two paused, start none: more would only need more stacks.
            1 if has_room() => _ = self.start_one(|| self.oldest(crate::blocking::random_below(3))),
            _ => {}
        }
        self.publish_load();
    }

    fn park(&self) -> Idle {
        loop {
            let until = self.defers_until();
            let has_started = self.start_one(|| {
                until.is_none().then(|| self.find_job()).flatten().or_else(|| self.offered())
            });
            self.publish_load();
            if has_started {
                self.leave_idle();
                return Idle::TaskReady;
            }
            self.registry.idle.enter(self.index);
            self.was_idle.set(true);
            if !(until.is_none() && self.registry.has_jobs() || self.registry.has_offers()) {
                return Idle::Sleep { until, is_brief: self.has_forked.take() };
            }
            self.registry.idle.remove(self.index);
        }
    }

    fn unpark(&self) {
        self.registry.idle.remove(self.index);
        if scheduler::get().ready_count() > 0 {
            self.leave_idle();
        }
    }

    fn check_shutdown(&self) {
        if self.registry.shutdown.round() != self.round.get() {
            self.begin_round();
        }
    }
}

impl Worker {
    /// Queues a job that one of this worker's tasks has spawned.
    pub(super) fn spawn(&self, job: super::handle::Spawned) {
        let spawned = &self.remote().spawned;
        spawned.store(spawned.load(Relaxed).wrapping_add(1), Relaxed);
        self.push(&self.jobs, Box::new(job));
    }
}
