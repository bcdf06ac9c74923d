//! Which ready task runs next.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;

use crate::task::TaskRef;

/// Orders the tasks that are ready to run. Give one to [`try_run`](crate::try_run).
///
/// Its methods run in the middle of a switch. If they panic, call into this crate or lose a task,
/// the process aborts.
///
/// ```
/// use std::cell::RefCell;
/// use fiber_tasks::{Policy, ReadyTask, scope, try_run};
///
/// struct NewestFirst(Vec<ReadyTask>);
///
/// impl Policy for NewestFirst {
///     fn push(&mut self, task: ReadyTask) {
///         self.0.push(task);
///     }
///
///     fn pop(&mut self) -> Option<ReadyTask> {
///         self.0.pop()
///     }
/// }
///
/// let order = &RefCell::new(Vec::new());
/// try_run(NewestFirst(Vec::new()), || {
///     scope(|s| (0..3).for_each(|n| _ = s.spawn(move || order.borrow_mut().push(n))));
/// })?;
/// assert_eq!(*order.borrow(), [2, 1, 0]);
/// # Ok::<(), fiber_tasks::Deadlock>(())
/// ```
pub trait Policy: 'static {
    /// Queues a task that was spawned or woken, or that yields.
    fn push(&mut self, task: ReadyTask);

    /// Removes the task that runs next. `None` if none is queued.
    fn pop(&mut self) -> Option<ReadyTask>;
}

/// A task that waits for its turn in a [`Policy`].
#[must_use = "a policy must give every task back"]
pub struct ReadyTask(pub(crate) TaskRef);

impl ReadyTask {
    /// What [`Builder::priority`](crate::Builder::priority) set, or zero.
    pub fn priority(&self) -> i32 {
        self.0.priority.get()
    }
}

impl fmt::Debug for ReadyTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadyTask").field("priority", &self.priority()).finish_non_exhaustive()
    }
}

/// Runs tasks in the order in which they became ready. The policy of [`run`](crate::run).
#[derive(Debug, Default)]
pub struct RoundRobin(VecDeque<ReadyTask>);

impl RoundRobin {
    /// The policy, with no tasks queued.
    pub const fn new() -> Self {
        Self(VecDeque::new())
    }
}

impl Policy for RoundRobin {
    #[inline]
    fn push(&mut self, task: ReadyTask) {
        self.0.push_back(task);
    }

    #[inline]
    fn pop(&mut self) -> Option<ReadyTask> {
        self.0.pop_front()
    }
}

/// Runs the ready tasks of the highest priority in turn. Nothing is preempted, and a lower priority
/// runs only while every higher one is blocked.
///
/// ```
/// use fiber_tasks::{Builder, ByPriority, try_run, yield_now};
///
/// try_run(ByPriority::new(), || {
///     let start = |priority| Builder::new().priority(priority).spawn(|| ()).unwrap();
///     let (low, high) = (start(-1), start(1));
///     yield_now();
///     assert!(high.is_finished() && !low.is_finished());
/// })?;
/// # Ok::<(), fiber_tasks::Deadlock>(())
/// ```
#[derive(Debug, Default)]
pub struct ByPriority(BTreeMap<i32, RoundRobin>);

impl ByPriority {
    /// The policy, with no tasks queued.
    pub const fn new() -> Self {
        Self(BTreeMap::new())
    }
}

impl Policy for ByPriority {
    fn push(&mut self, task: ReadyTask) {
        self.0.entry(task.priority()).or_default().push(task);
    }

    fn pop(&mut self) -> Option<ReadyTask> {
        // An emptied queue is removed only by the next `pop`, as its task is often pushed again
        // before that.
        loop {
            let mut highest = self.0.last_entry()?;
            match highest.get_mut().pop() {
                None => drop(highest.remove()),
                task => return task,
            }
        }
    }
}
