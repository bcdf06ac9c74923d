//! The tasks that are ready to run.

use std::cell::{Cell, RefCell};
use std::iter;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;

use super::{Policy, ReadyTask};
use crate::task::{TaskFiber, TaskRef, abort, fill, peek};

/// With this many tasks ready, their stacks have left the processor's caches by their turn.
const PREFETCH_THRESHOLD: usize = 512;

/// Round robin is built in, as an intrusive list, so that a yield makes no dynamic call.
pub(super) struct ReadyQueue {
    first: Cell<Option<TaskRef>>,
    last: Cell<Option<TaskRef>>,
    length: Cell<usize>,
    /// A user's policy. If there is one, it holds the ready tasks and the list stays empty.
    policy: RefCell<Option<Box<dyn Policy>>>,
    /// Whether `policy` is set, which is quicker to read than the `RefCell`.
    has_policy: Cell<bool>,
}

impl ReadyQueue {
    pub(super) const fn new() -> Self {
        Self {
            first: Cell::new(None),
            last: Cell::new(None),
            length: Cell::new(0),
            policy: RefCell::new(None),
            has_policy: Cell::new(false),
        }
    }

    /// Forgets every task, and returns the policy that was there.
    pub(super) fn reset(&self, policy: Option<Box<dyn Policy>>) -> Option<Box<dyn Policy>> {
        self.first.set(None);
        self.last.set(None);
        self.length.set(0);
        self.has_policy.set(policy.is_some());
        self.policy.replace(policy)
    }

    pub(super) fn len(&self) -> usize {
        self.length.get()
    }

    #[inline(always)]
    pub(super) fn push(&self, task: TaskRef) {
        self.length.update(|length| length + 1);
        if self.has_policy.get() {
            self.ask(|policy| policy.push(ReadyTask(task)));
        } else {
            self.link(task);
        }
    }

    #[inline(always)]
    pub(super) fn pop(&self) -> Option<TaskRef> {
        self.length.set(self.len().checked_sub(1)?);
        if self.has_policy.get() {
            Some(self.ask(|policy| policy.pop().expect("it has lost a task")).0)
        } else {
            let first = self.first.take().inspect(|first| self.unlink(first));
            if self.len() >= PREFETCH_THRESHOLD {
                self.prefetch(1);
            }
            first
        }
    }

    #[inline(never)]
    fn ask<R>(&self, call: impl FnOnce(&mut dyn Policy) -> R) -> R {
        let call = || call(self.policy.borrow_mut().as_deref_mut().expect("there is a policy"));
        panic::catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(|_| {
            abort("a scheduling policy panicked, called into the scheduler or lost a task")
        })
    }

    /// The usual turn: if the list's first task has started, it becomes `current`. Returns its
    /// fiber and the task that it replaces, which goes to the end of the list if `requeue`.
    #[inline(always)]
    pub(super) fn rotate(
        &self,
        current: &Cell<Option<TaskRef>>,
        requeue: bool,
    ) -> Option<(TaskFiber, TaskRef)> {
        let next = self.first.take()?;
        let (fiber, me) = match (next.fiber.take(), current.take()) {
            (Some(fiber), Some(me)) => (fiber, me),
            (fiber, me) => {
                fill(&next.fiber, fiber);
                fill(current, me);
                fill(&self.first, Some(next));
                return None;
            }
        };
        if requeue {
            self.link(Rc::clone(&me));
        } else {
            self.length.update(|length| length - 1);
        }
        self.unlink(&next);
        fill(current, Some(next));
        Some((fiber, me))
    }

    /// Starts to fetch the stacks of the list's first `count` tasks.
    #[inline(never)]
    pub(super) fn prefetch(&self, count: usize) {
        let second = |first: &TaskRef| peek(&first.next_ready);
        for task in iter::successors(peek(&self.first), second).take(count) {
            let fiber = task.fiber.take();
            fiber.iter().for_each(TaskFiber::prefetch);
            fill(&task.fiber, fiber);
        }
    }

    #[inline(always)]
    fn link(&self, task: TaskRef) {
        match self.last.replace(Some(Rc::clone(&task))) {
            Some(last) => fill(&last.next_ready, Some(task)),
            None => fill(&self.first, Some(task)),
        }
    }

    /// Completes the removal of `first`, which the caller has taken.
    #[inline(always)]
    fn unlink(&self, first: &TaskRef) {
        match first.next_ready.take() {
            None => self.last.set(None),
            second => fill(&self.first, second),
        }
    }
}
