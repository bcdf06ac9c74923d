//! How a pool works with the scheduler of one of its threads.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::{Scheduler, cancel, get};
use crate::task::{Mailbox, Message, Task, TaskId, peek};

/// Gives a scheduler new tasks. Its methods run in the middle of a switch, so they run no user's
/// code and never block.
pub(crate) trait Driver {
    /// A turn of `task` ends. Only [`Scheduler::poll_at_next_switch`] makes sure of this call.
    fn end_turn(&self, task: &Task);

    /// About once in each round of the ready tasks.
    fn poll(&self);

    /// No task is ready.
    fn park(&self) -> Idle;

    /// The sleep that `park` has allowed is over.
    fn unpark(&self);

    /// Cancels the tasks if a shutdown has begun. Precedes whatever could show a task its effects.
    fn check_shutdown(&self);
}

pub(crate) enum Idle {
    /// A task is ready now.
    Over,
    /// The thread may sleep. With `is_brief`, more work is likely to come at once.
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

/// Returns whether this thread has that task.
pub(super) fn cancel_here(index: usize, id: TaskId) -> bool {
    get().task_at(index).filter(|task| task.id() == id).map(cancel).is_some()
}
