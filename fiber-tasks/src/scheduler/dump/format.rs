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

/// The crates whose inner frames a dump leaves out, unless its format is `{:#}`.
const LIBRARIES: [&str; 6] = ["fiber_tasks", "fiber_context", "fiber_rt", "std", "core", "alloc"];

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Count(self.tasks().count()))?;
        for (thread, task) in &self.stalled {
            write!(f, "\n\nthread '{thread}' is stalled, so its other tasks are not listed")?;
            task.iter().try_for_each(|task| write!(f, "\n  running: {task}"))?;
        }
        let mut groups = Vec::from_iter(&self.groups);
        // Smallest group first: the one stuck task matters more than a thousand idle ones.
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
            let frames = group.backtrace.as_ref().map(frames).unwrap_or_default();
            for frame in if f.alternate() { frames } else { without_inner_frames(frames) } {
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

/// std gives frames only as text: a line with a number and a function, and perhaps one with a file.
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
    frames
}

/// Keeps the program's own frames, and the library calls that those make. As in a panic's backtrace,
/// what starts the thread is left out.
fn without_inner_frames(frames: Vec<String>) -> Vec<String> {
    let start = frames.iter().position(|frame| frame.contains("__rust_begin_short_backtrace"));
    let frames = &frames[..start.unwrap_or(frames.len())];
    let is_own = |index: usize| frames.get(index).is_some_and(|frame| !is_in_a_library(frame));
    let kept = frames.iter().enumerate().filter(|&(index, _)| is_own(index) || is_own(index + 1));
    kept.map(|(_, frame)| frame.clone()).collect()
}

/// With only line tables, an inlined function has a file but no path. Without them it is the reverse.
fn is_in_a_library(frame: &str) -> bool {
    let (function, file) = frame.rsplit_once(" at ").unwrap_or((frame, ""));
    let root = function.trim_start_matches(['<', '&']).split("::").next().unwrap_or_default();
    let is_in_its_folder = |name: &str| {
        // A package's folder may end in its version.
        let is_version = |letter: char| letter.is_ascii_digit() || matches!(letter, '.' | '-');
        match file.rsplit(['/', '\\']).skip_while(|&part| part != "src").collect::<Vec<_>>()[..] {
            [_, folder, "library", ..] => folder == name,
            [_, folder, ..] => {
                name.contains('_') && folder.trim_end_matches(is_version) == name.replace('_', "-")
            }
            _ => false,
        }
    };
    function == "__rust_try" || LIBRARIES.iter().any(|&name| root == name || is_in_its_folder(name))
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

#[cfg(test)]
mod tests {
    use super::without_inner_frames;

    #[test]
    fn only_the_programs_frames_and_their_calls_are_kept() {
        let frames = [
            (false, "switch at /vendor/fiber-tasks-0.1.0/src/scheduler/turns.rs:72:26"),
            (true, "<&fiber_tasks::net::TcpStream as std::io::Read>::read"),
            (true, "pack at /shop/core/src/lib.rs:24:21"),
            (true, "<shop::Order as core::ops::drop::Drop>::drop"),
            (false, "__rust_try"),
            (false, r"do_call<shop::Order> at /rustc/5980\library\std\src\panicking.rs:581"),
            (true, "fiber_tasks::run::run"),
            (true, "shop::main at ./fiber-tasks/examples/shop.rs:10:5"),
            (false, "std::sys::backtrace::__rust_begin_short_backtrace"),
            (false, "_start"),
        ];
        let kept = frames.iter().filter(|(is_kept, _)| *is_kept).map(|(_, frame)| *frame);
        let all = frames.iter().map(|(_, frame)| frame.to_string()).collect();
        assert_eq!(without_inner_frames(all), Vec::from_iter(kept));
    }
}
