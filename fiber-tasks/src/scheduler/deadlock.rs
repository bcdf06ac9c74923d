//! The error of a run whose tasks are all blocked for good.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::{error, fmt};

use super::Dump;
use crate::task::lock;

/// How many dumps the process keeps. A `Deadlock` is `Copy`, so it cannot own its dump or free it,
/// and this bounds the memory that they take.
const MAX_KEPT: usize = 32;

/// The dumps of the latest deadlocks, each with the `number` of its error.
static DUMPS: Mutex<VecDeque<(u64, Arc<Dump>)>> = Mutex::new(VecDeque::new());

/// Every task was blocked, with no timer set and no waker alive. See [`try_run`](crate::try_run).
///
/// It is displayed with a [`Dump`] of the tasks, as they were before they were unwound. The process
/// keeps the dumps of recent deadlocks only, and an older error shows just the number of tasks. Two
/// errors are equal if that number is.
#[derive(Clone, Copy)]
pub struct Deadlock {
    blocked_tasks: usize,
    number: u64,
}

impl Deadlock {
    pub(crate) fn new(dump: Dump) -> Self {
        let (blocked_tasks, mut dumps) = (dump.tasks().count(), lock(&DUMPS));
        let number = dumps.back().map_or(0, |(last, _)| last + 1);
        if dumps.len() == MAX_KEPT {
            dumps.pop_front();
        }
        dumps.push_back((number, Arc::new(dump)));
        Self { blocked_tasks, number }
    }

    /// How many tasks were blocked, including the one that `try_run` started.
    pub fn blocked_tasks(&self) -> usize {
        self.blocked_tasks
    }
}

impl PartialEq for Deadlock {
    fn eq(&self, other: &Self) -> bool {
        self.blocked_tasks == other.blocked_tasks
    }
}

impl Eq for Deadlock {}

impl fmt::Display for Deadlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("deadlock: every task is blocked, and nothing outside can wake one: ")?;
        let dump = lock(&DUMPS).iter().find(|(number, _)| *number == self.number).cloned();
        match dump {
            Some((_, dump)) => fmt::Display::fmt(&dump, f),
            None => write!(f, "{} in all", self.blocked_tasks),
        }
    }
}

/// As `Display`, since this is what `unwrap` and a `main` that fails print.
impl fmt::Debug for Deadlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl error::Error for Deadlock {}
