//! Returning memory to the system: cached stacks, and the unused pages of long-blocked tasks.
//!
//! A *sweep* is one pass over the thread's tasks.

use std::cell::Cell;
use std::time::{Duration, Instant};

use fiber_context::stack;

use super::Scheduler;
use crate::task::{State, Task, fill};

/// The time between two sweeps. A task that two of them find in the same wait gives its pages back.
const PERIOD: Duration = Duration::from_secs(3);

/// Each task may take a system call, so a sweep visits this many and then lets tasks run.
const STEP: usize = 256;

pub(super) struct Sweep {
    due: Cell<Option<Instant>>,
    /// The index of the next task to look at.
    next: Cell<usize>,
    /// This sweep has met a task that a later one may shrink.
    found_work: Cell<bool>,
}

impl Sweep {
    pub(super) const fn new() -> Self {
        Self { due: Cell::new(None), next: Cell::new(0), found_work: Cell::new(false) }
    }

    pub(super) fn stop(&self) {
        self.due.set(None);
        self.next.set(0);
    }
}

impl Scheduler {
    /// Does a little of what is due. Returns when to call again, if no task runs before that.
    pub(super) fn maintain(&self) -> Option<Instant> {
        let (stale, now) = (stack::trim_stale(), Instant::now());
        stale.map(|pause| now + pause).into_iter().chain(self.sweep(now)).min()
    }

    fn sweep(&self, now: Instant) -> Option<Instant> {
        let Sweep { due, next, found_work } = &self.sweep;
        due.update(|due| due.or_else(|| Some(now + PERIOD)));
        if due.get()? <= now {
            let tasks = self.tasks.borrow();
            // The root has no stack of ours.
            for task in (next.get().max(1)..next.get() + STEP).filter_map(|at| tasks.get(at)) {
                found_work.update(|found| age(task) | found);
            }
            next.update(|next| next + STEP);
            if next.get() >= tasks.end() {
                next.set(0);
                due.set(found_work.take().then(|| now + PERIOD));
            }
        }
        due.get()
    }
}

/// Moves a blocked task one step towards `Shrunk`. Returns whether a later sweep may have to.
fn age(task: &Task) -> bool {
    match task.state.get() {
        State::Active => {}
        State::Blocked(reason) => task.state.set(State::Idle(reason)),
        State::Idle(reason) => {
            let fiber = task.fiber.take();
            // The task on whose stack the scheduler is idle has no handle.
            fiber.as_ref().map_or_else(stack::shrink, |fiber| fiber.shrink_stack());
            fill(&task.fiber, fiber);
            task.state.set(State::Shrunk(reason));
        }
        State::Shrunk(_) => {}
    }
    !matches!(task.state.get(), State::Shrunk(_))
}
