//! A task's id, name and spawn location, for messages and dumps.

use std::fmt;
use std::panic::{self, AssertUnwindSafe, Location};
use std::sync::Arc;

use super::Task;
use crate::task::body::Payload;

/// An id that no other task of the process has or has had. See [`TaskInfo::id`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(u64);

impl TaskId {
    /// `None` for zero, which stands for no task.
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
    /// The task's id.
    pub fn id(&self) -> TaskId {
        self.id
    }

    /// The name set by [`Builder::name`](crate::Builder::name) or [`set_name`](crate::set_name).
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// Where `spawn` or `run` was called to make the task.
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
        self.spawned_at.get().expect("a task has a location once it is in the task list")
    }

    /// Prints which task has panicked, because the panic hook's message names only the thread.
    /// Prints nothing if the payload is not a string: it then comes from an interruption or from
    /// `resume_unwind`, which do not call the hook.
    #[cold]
    pub(crate) fn report_panic(&self, payload: &Payload) {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        if let Some(text) = text.or_else(|| payload.downcast_ref().copied()) {
            // `eprintln!`, because a test harness captures nothing else. It panics if it cannot
            // write, hence the catch.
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
