//! Which workers are idle, and the protocol that wakes them.
//!
//! A job must not stay queued while a worker that could take it sleeps. Each side does two things,
//! with a sequentially consistent fence in between:
//!
//! | A worker that found no job | A thread that has a job |
//! |---|---|
//! | [`enter`](IdleWorkers::enter)s this list | queues the job |
//! | looks at the queues once more, and sleeps if they are empty | [`pop`](IdleWorkers::pop)s one worker, and wakes it |
//!
//! One of the two fences comes first, so either the worker sees the job, or the other thread sees
//! the worker. A wake-up is a message in a mailbox, so one that comes before the sleep is not lost.
//!
//! One job wakes one worker: the last to become idle, which may still be spinning. That worker may
//! turn to something else, such as a task of its own or an older job. So whoever stops being idle
//! while jobs are queued wakes the next.
//!
//! A busy worker is never woken. It looks at the queues between turns, and before it sleeps.
//!
//! The second closure of a `join` is in no queue at first. Each `join` reads [`IdleWorkers::any`],
//! and if it is true queues what its task has. A worker that becomes idle just after that is seen by
//! the next `join`, and failing that the owner runs the closure itself.

use std::sync::PoisonError;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::primitives::{AtomicBool, Mutex, fence};

/// Every `join` reads `any`, so this has a cache line to itself.
#[repr(align(128))]
pub(super) struct IdleWorkers {
    /// Whether `indices` is not empty. It changes only under that lock.
    pub(super) any: AtomicBool,
    indices: Mutex<Vec<usize>>,
}

impl IdleWorkers {
    pub(super) fn new() -> Self {
        Self { any: AtomicBool::new(false), indices: Mutex::new(Vec::new()) }
    }

    fn change<R>(&self, change: impl FnOnce(&mut Vec<usize>) -> R) -> R {
        let mut indices = self.indices.lock().unwrap_or_else(PoisonError::into_inner);
        let result = change(&mut indices);
        self.any.store(!indices.is_empty(), Relaxed);
        result
    }

    /// The worker must look at the queues afterwards, and later [`remove`](Self::remove) itself.
    pub(super) fn enter(&self, worker: usize) {
        self.change(|indices| indices.push(worker));
        fence(SeqCst);
    }

    /// The worker to wake for a job that the caller has queued.
    #[inline]
    pub(super) fn pop(&self) -> Option<usize> {
        fence(SeqCst);
        if self.any.load(Relaxed) { self.change(Vec::pop) } else { None }
    }

    /// Returns whether it was idle. A caller other than the worker must then wake it.
    pub(super) fn remove(&self, worker: usize) -> bool {
        fence(SeqCst);
        self.change(|indices| {
            indices.iter().rposition(|&each| each == worker).map(|at| indices.remove(at))
        })
        .is_some()
    }
}
