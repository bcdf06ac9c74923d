//! A dump as text.

use std::backtrace::Backtrace;
use std::cmp::Reverse;
use std::fmt;

use fiber_context::stack::with_room;

use super::{Activity, Dump};
use crate::task::{Reason, TaskInfo};

/// How many tasks of a group are named.
const MAX_NAMED: usize = 10;

/// Looking symbols up takes more stack than a task may have, above all in a debug build.
const ROOM_FOR_SYMBOLS: usize = 512 * 1024;

/// The frames that lie in every trace, and tell nothing.
const PLUMBING: [&str; 14] = [
    "fiber_rt::",
    "fiber_context::",
    "fiber_tasks::scheduler::",
    "fiber_tasks::blocking::choice::",
    "fiber_tasks::task::",
    "fiber_tasks::job::",
    "fiber_tasks::pool::worker::",
    "std::backtrace",
    "std::panic",
    "std::rt::",
    "std::sys::backtrace::",
    "core::ops::function::",
    "core::panic::unwind_safe::",
    "__rust_try",
];

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Count(self.tasks().count()))?;
        for (thread, task) in &self.stalled {
            write!(f, "\n\nthread '{thread}' is stalled, so its other tasks are not listed")?;
            task.iter().try_for_each(|task| write!(f, "\n  running: {task}"))?;
        }
        let mut groups = Vec::from_iter(&self.groups);
        // The odd ones out are the interesting ones.
        groups.sort_by_key(|(_, group)| {
            (group.tasks.len(), group.tasks.iter().map(TaskInfo::id).min())
        });
        for (key, group) in groups {
            write!(
                f,
                "\n\n{} {}, spawned at {}\n  ",
                Count(group.tasks.len()),
                key.activity,
                key.spawned_at
            )?;
            write_tasks(f, &group.tasks)?;
            for frame in group.backtrace.iter().flat_map(frames) {
                write!(f, "\n    {frame}")?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

struct Count(usize);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} task{}", self.0, if self.0 == 1 { "" } else { "s" })
    }
}

/// Tasks with a name come first, and each name before any that repeats one.
fn write_tasks(f: &mut fmt::Formatter<'_>, tasks: &[TaskInfo]) -> fmt::Result {
    let mut names = std::collections::HashSet::new();
    let mut tasks = Vec::from_iter(tasks);
    tasks.sort_by_key(|task| task.id());
    tasks.sort_by_cached_key(|task| Reverse(task.name().map(|name| names.insert(name))));
    let shown = if f.alternate() { tasks.len() } else { MAX_NAMED };
    for (index, task) in tasks.iter().take(shown).enumerate() {
        write!(f, "{}#{}", if index == 0 { "" } else { ", " }, task.id())?;
        task.name().iter().try_for_each(|name| write!(f, " '{name}'"))?;
    }
    match tasks.len().saturating_sub(shown) {
        0 => Ok(()),
        more => write!(f, " and {more} more"),
    }
}

/// std gives frames only as text: a line with a number and a function, and perhaps one with a place.
fn frames(backtrace: &Backtrace) -> Vec<String> {
    let text = with_room(ROOM_FOR_SYMBOLS, || backtrace.to_string());
    let mut frames = Vec::<String>::new();
    for line in text.lines().map(str::trim) {
        match frames.last_mut() {
            Some(frame) if line.starts_with("at ") => frame.extend([" ", line]),
            _ => {
                frames.push(line.split_once(": ").map_or(line, |(_, function)| function).to_owned())
            }
        }
    }
    let first_own =
        frames.iter().rposition(|frame| frame.contains("scheduler::dump::")).map_or(0, |at| at + 1);
    frames.drain(..first_own);
    frames.retain(|frame| {
        !PLUMBING.iter().any(|path| frame.trim_start_matches('<').starts_with(path))
    });
    frames
}

impl fmt::Display for Activity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let awaited = match self {
            Self::Running => return f.write_str("running"),
            Self::Ready => return f.write_str("ready to run"),
            Self::Unstarted => return f.write_str("not started"),
            Self::Blocked(reason) => reason,
        };
        f.write_str("waiting for ")?;
        f.write_str(match awaited {
            Reason::Sleep => "a timer (sleep)",
            Reason::Join => "a task to end (join)",
            Reason::Scope => "the tasks of a scope",
            Reason::Select => "a branch of select!",
            Reason::Future => "a future",
            Reason::Send => "room in a channel (send)",
            Reason::Receive => "a value from a channel (recv)",
            Reason::Mutex => "a Mutex (lock)",
            Reason::RwLock => "a RwLock (read or write)",
            Reason::Semaphore => "a Semaphore (acquire)",
            Reason::Condvar => "a Condvar",
            Reason::Barrier => "a Barrier",
            Reason::OnceLock => "the initialiser of a OnceLock",
            Reason::Read => "input on a socket or descriptor (read)",
            Reason::Write => "room in a socket or descriptor (write)",
            Reason::Accept => "a connection on a socket (accept)",
            Reason::Connect => "a socket's peer (connect)",
            Reason::Lookup => "the look-up of a name",
            Reason::Job => "a job of a pool or of spawn_blocking (join)",
            Reason::Shutdown => "other tasks to end (shutdown)",
        })
    }
}
