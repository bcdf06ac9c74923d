//! What the workers of a pool have in common.

use std::iter;
use std::panic::Location;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize, fence};
use std::sync::{Arc, Mutex};
use std::task::Waker;

use crossbeam_deque::{Injector, Steal, Stealer};

use super::idle::IdleWorkers;
use super::job::Job;
use super::latch::Latch;
use super::shutdown::Shutdown;
use crate::scheduler::Status;
use crate::task::{Mailbox, Message, lock};

pub(super) type Deque = crossbeam_deque::Worker<Job>;

pub(super) struct Registry {
    /// Jobs from outside the pool.
    pub(super) injector: Injector<Job>,
    pub(super) workers: Box<[Remote]>,
    pub(super) idle: IdleWorkers,
    pub(super) shutdown: Shutdown,
    /// Counts the threads that still run tasks.
    pub(super) running: Latch,
    /// How many jobs were spawned from outside.
    pub(super) spawned: AtomicUsize,
    /// The caller of `Pool::shutdown`, which waits until every spawned job has ended.
    pub(super) drainer: Mutex<Option<Waker>>,
    pub(super) is_draining: AtomicBool,
}

/// What other threads can reach of one worker.
#[repr(align(128))]
pub(super) struct Remote {
    pub(super) jobs: Stealer<Job>,
    pub(super) offers: Stealer<Job>,
    pub(super) mailbox: Arc<Mailbox>,
    /// Wakes its root task: the one that called `run`, answers dumps and leads the shutdown.
    pub(super) root: Mutex<Option<Waker>>,
    pub(super) dump_requests: Mutex<Vec<super::dump::Request>>,
    pub(super) status: Arc<Status>,
    /// Its tasks, not counting those that wait for other work of a pool.
    pub(super) load: AtomicUsize,
    /// How many jobs it has spawned, and how many spawned jobs it has ended.
    pub(super) spawned: AtomicUsize,
    pub(super) ended: AtomicUsize,
}

impl Registry {
    /// For workers with these queues of jobs and of offers.
    #[track_caller]
    pub(super) fn new(queues: &[[Deque; 2]]) -> Self {
        let remote = |[jobs, offers]: &[Deque; 2]| Remote {
            jobs: jobs.stealer(),
            offers: offers.stealer(),
            mailbox: Arc::new(Mailbox::new()),
            root: Mutex::default(),
            dump_requests: Mutex::default(),
            status: Arc::default(),
            load: AtomicUsize::new(0),
            spawned: AtomicUsize::new(0),
            ended: AtomicUsize::new(0),
        };
        Self {
            injector: Injector::new(),
            workers: queues.iter().map(remote).collect(),
            idle: IdleWorkers::new(),
            shutdown: Shutdown::new(queues.len()),
            running: Latch::new(queues.len(), 0, Location::caller()),
            spawned: AtomicUsize::new(0),
            drainer: Mutex::default(),
            is_draining: AtomicBool::new(false),
        }
    }

    pub(super) fn inject(&self, job: Job) {
        self.injector.push(job);
        self.wake_one();
        // A scope in a suspended generator can outlive its pool.
        if self.running.is_done() {
            self.drop_jobs();
        }
    }

    /// Empties the injector of a pool that has stopped.
    pub(super) fn drop_jobs(&self) {
        // Pairs with the fence in `wake_one`: either this sees a job, or `inject` sees the stop.
        fence(SeqCst);
        iter::from_fn(|| steal(|| self.injector.steal())).for_each(drop);
    }

    /// For a job that was just queued.
    #[inline]
    pub(super) fn wake_one(&self) {
        if let Some(index) = self.idle.pop() {
            self.workers[index].mailbox.post(Message::Unpark);
        }
    }

    pub(super) fn wake_roots(&self) {
        self.workers.iter().filter_map(|worker| lock(&worker.root).take()).for_each(Waker::wake);
    }

    pub(super) fn statuses(&self) -> impl Iterator<Item = Arc<Status>> {
        self.workers.iter().map(|worker| Arc::clone(&worker.status))
    }

    pub(super) fn has_jobs(&self) -> bool {
        !self.injector.is_empty() || self.workers.iter().any(|worker| !worker.jobs.is_empty())
    }

    pub(super) fn has_offers(&self) -> bool {
        self.workers.iter().any(|worker| !worker.offers.is_empty())
    }

    pub(super) fn note_end_of_spawned(&self, worker: usize) {
        self.workers[worker].ended.fetch_add(1, SeqCst);
        if self.is_draining.load(SeqCst) {
            let drainer = lock(&self.drainer).take();
            drainer.into_iter().for_each(Waker::wake);
        }
    }

    /// A job is counted as spawned before it, or the job that spawns it, is counted as ended. So
    /// with the ends read first, equal sums mean that none is left.
    pub(super) fn have_spawned_jobs_ended(&self) -> bool {
        let sum = |count: fn(&Remote) -> usize| {
            self.workers.iter().map(count).fold(0, usize::wrapping_add)
        };
        let ended = sum(|worker| worker.ended.load(SeqCst));
        ended == sum(|worker| worker.spawned.load(Relaxed)).wrapping_add(self.spawned.load(Relaxed))
    }
}

/// Repeats a steal that has lost a race.
#[inline]
pub(super) fn steal(attempt: impl FnMut() -> Steal<Job>) -> Option<Job> {
    iter::repeat_with(attempt).find(|attempt| !attempt.is_retry()).and_then(Steal::success)
}
