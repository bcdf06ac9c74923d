//! Lends a task its waker for a poll.
//!
//! A task keeps the same waker for as long as any future has a clone of it. Between polls the task
//! holds it only weakly, so that the scheduler learns when the last clone is dropped and nothing
//! can wake the task. A waker that no future has cloned is reused for the next poll of any task.

use std::sync::{Arc, Weak};

use super::{NOT_IN_A_TASK, Scheduler, get};
use crate::task::{TaskWaker, WakerState};

impl Scheduler {
    /// Takes the running task's waker, or a fresh one. A wait that is nested in the poll finds it
    /// taken and gets another, so it cannot use up a wake that is meant for the outer wait.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn lend_waker(&self) -> TaskWaker {
        #[inline(never)]
        #[track_caller]
        fn kept_or_new(kept: Option<Weak<WakerState>>) -> TaskWaker {
            assert!(get().is_running(), "{NOT_IN_A_TASK}");
            match kept.and_then(|kept| kept.upgrade()) {
                Some(inner) => (inner.reset(), TaskWaker::new(inner)).1,
                None => get().spare_waker.take().unwrap_or_else(|| TaskWaker::new(Arc::default())),
            }
        }
        let kept = self.map_current(|me| me.waker.take()).flatten();
        if kept.is_none()
            && let Some(spare) = self.spare_waker.take()
        {
            return spare;
        }
        kept_or_new(kept)
    }

    #[inline(always)]
    pub(crate) fn return_waker(&self, waker: TaskWaker) {
        if !waker.reclaim() {
            self.keep_waker(waker);
        } else if self.is_running() {
            self.spare_waker.set(Some(waker));
        }
    }

    /// Remembers the waker as the running task's, but weakly: only the futures' clones keep it
    /// alive.
    pub(crate) fn keep_waker(&self, waker: TaskWaker) {
        self.map_current(|me| me.waker.set(Some(Arc::downgrade(&waker.inner))));
    }

    pub(crate) fn detects_deadlocks(&self) -> bool {
        self.driver().is_none()
    }
}
