//! Lends a task its waker for a poll.
//!
//! A task keeps one waker for as long as any future has a clone of it. It holds that one only
//! weakly, so that the scheduler learns when nothing can wake the task. A waker that no future has
//! kept serves the next poll of any task.

use std::sync::{Arc, Weak};

use super::{NOT_IN_A_TASK, Scheduler, get};
use crate::task::{TaskWaker, WakerState};

impl Scheduler {
    /// A wait that is nested in the poll gets another, and so cannot use up a wake of this one.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn lend_waker(&self) -> TaskWaker {
        #[inline(never)]
        #[track_caller]
        fn kept_or_new(kept: Option<Weak<WakerState>>) -> TaskWaker {
            assert!(get().is_running(), "{NOT_IN_A_TASK}");
            match kept.and_then(|kept| kept.upgrade()) {
                Some(signal) => (signal.reset(), TaskWaker::new(signal)).1,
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

    /// Leaves the waker to the futures that have cloned it.
    pub(crate) fn keep_waker(&self, waker: TaskWaker) {
        self.map_current(|me| me.waker.set(Some(Arc::downgrade(&waker.signal))));
    }

    pub(crate) fn detects_deadlocks(&self) -> bool {
        self.driver().is_none()
    }
}
