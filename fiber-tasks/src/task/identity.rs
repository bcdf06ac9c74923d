//! How a task is known to people.

use std::fmt;
use std::panic::{self, AssertUnwindSafe, Location};
use std::sync::Arc;

use super::Task;
use crate::task::body::Payload;

/// Tells a task from every other that the process has had. See [`TaskInfo::id`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(u64);

impl TaskId {
    /// No task has zero.
    pub(crate) fn new(id: u64) -> Option<Self> {
        (id != 0).then_some(Self(id))
    }
}

impl fmt::Display for TaskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A task's id, its name, and where it was spawned. See [`current`](crate::current).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TaskInfo {
    pub(crate) id: TaskId,
    pub(crate) name: Option<Arc<str>>,
    pub(crate) spawned_at: &'static Location<'static>,
}

impl TaskInfo {
    /// Its id.
    pub fn id(&self) -> TaskId {
        self.id
    }

    /// What [`Builder::name`](crate::Builder::name) or [`set_name`](crate::set_name) gave it.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// The call of `spawn` or `run` that made it.
    pub fn spawned_at(&self) -> &'static Location<'static> {
        self.spawned_at
    }
}

impl fmt::Display for TaskInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "task #{}", self.id)?;
        self.name.iter().try_for_each(|name| write!(f, " '{name}'"))?;
        write!(f, " (spawned at {})", self.spawned_at)
    }
}

impl Task {
    pub(crate) fn id(&self) -> TaskId {
        TaskId(self.id.get())
    }

    pub(crate) fn spawned_at(&self) -> &'static Location<'static> {
        self.spawned_at.get().expect("a task has a place from its admission")
    }

    /// Adds to the panic hook's message, which names only the thread. A payload that is no text comes
    /// from an interruption or from `resume_unwind`, and the hook has said nothing of it.
    #[cold]
    pub(crate) fn report_panic(&self, payload: &Payload) {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        if let Some(text) = text.or_else(|| payload.downcast_ref().copied()) {
            // A test harness captures only `eprintln!`, which panics if it cannot write.
            let report =
                || eprintln!("{} panicked: {}", self.info(), text.lines().next().unwrap_or(""));
            _ = panic::catch_unwind(AssertUnwindSafe(report));
        }
    }

    /// This neither allocates nor locks, so a signal handler may call it.
    pub(crate) fn info(&self) -> TaskInfo {
        let name = self.extras_if_any().and_then(|extras| super::peek(&extras.name));
        TaskInfo { id: self.id(), name, spawned_at: self.spawned_at() }
    }
}
