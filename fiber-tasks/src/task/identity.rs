//! How a task is known to people.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use super::Task;

/// Tells a task from every other that the process has had. See [`TaskInfo::id`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(u64);

impl fmt::Display for TaskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A task's id, its name, and where it was spawned. See [`current`](crate::current).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TaskInfo {
    id: TaskId,
    name: Option<Arc<str>>,
    spawned_at: &'static Location<'static>,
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
        write!(f, "task {}", self.id)?;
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

    /// This neither allocates nor locks, so a signal handler may call it.
    pub(crate) fn info(&self) -> TaskInfo {
        let name = self.extras_if_any().and_then(|extras| super::peek(&extras.name));
        TaskInfo { id: self.id(), name, spawned_at: self.spawned_at() }
    }
}
