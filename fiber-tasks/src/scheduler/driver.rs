//! The interface between a pool and the scheduler on each of its threads.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::{Scheduler, cancel, get};
use crate::task::{Mailbox, Message, Task, TaskId, peek};

/// Supplies a scheduler with new tasks. Its methods run in the middle of a switch, so they must not
/// block or run user code.
pub(crate) trait Driver {
    /// Called when a turn of `task` ends, but only if the scheduler polls then.
    /// [`Scheduler::poll_at_next_switch`] makes sure that it does.
    fn end_turn(&self, task: &Task);

    /// Called whenever a busy scheduler polls, about once for each pass through its ready tasks.
    fn poll(&self);

    /// Called when no task is ready. Starts one, or lets the thread sleep.
    fn park(&self) -> Idle;

    /// Called after the sleep that `park` has allowed.
    fn unpark(&self);

    /// Cancels this thread's tasks if a shutdown has begun. Called before a task could see what the
    /// shutdown has done on other threads, such as closing a channel.
    fn check_shutdown(&self);
}

/// The answer of [`Driver::park`].
pub(crate) enum Idle {
    /// A task is ready now.
    TaskReady,
    /// The thread may sleep. `is_brief` says that more work is likely to come at once, so that it
    /// should spin first.
    Sleep { until: Option<Instant>, is_brief: bool },
}

impl Scheduler {
    /// A scheduler with a driver can always get new work, so it reports no deadlock.
    pub(crate) fn set_driver(&self, driver: Option<Rc<dyn Driver>>) {
        self.driver.set(driver);
    }

    #[inline(always)]
    pub(super) fn driver(&self) -> Option<Rc<dyn Driver>> {
        peek(&self.driver)
    }

    #[inline(always)]
    pub(crate) fn check_shutdown(&self) {
        if let Some(driver) = self.driver() {
            driver.check_shutdown();
        }
    }
}

/// Lets any thread cancel a task.
#[derive(Clone)]
pub(crate) struct TaskAddress {
    mailbox: Arc<Mailbox>,
    index: usize,
    id: TaskId,
}

impl TaskAddress {
    pub(crate) fn of(task: &Task) -> Self {
        let mailbox = Arc::clone(&get().reactor().mailbox);
        Self { mailbox, index: task.index.get(), id: task.id() }
    }

    /// On the task's own thread this takes effect at once.
    pub(crate) fn cancel(&self) {
        let is_here = get().is_in_a_task() && cancel_here(self.index, self.id);
        if !is_here {
            self.mailbox.post(Message::Cancel(self.index, self.id));
        }
    }
}

/// Cancels the task if it belongs to this thread and has not ended. Returns whether it did.
pub(super) fn cancel_here(index: usize, id: TaskId) -> bool {
    get().task_at(index).filter(|task| task.id() == id).map(cancel).is_some()
}
