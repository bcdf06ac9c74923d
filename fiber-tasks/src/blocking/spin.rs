//! Warns once of a future that does nothing but wake itself.
//!
//! tokio's futures do so for ever once its budget for a poll is spent. Without a dependency on tokio
//! that cannot be told from a future that polls busily, so this only prints, and the wait goes on.

use std::io::{self, Write};
use std::panic::Location;
use std::time::{Duration, Instant};

/// Reading the clock at every poll would slow down a future that yields.
const POLLS_PER_CLOCK_READ: u32 = 1024;

#[derive(Default)]
pub(super) struct SpinWarning {
    polls: u32,
    since: Option<Instant>,
    has_warned: bool,
}

impl SpinWarning {
    /// Counts a poll of a future that has not let its task block since the first.
    #[track_caller]
    pub(super) fn count_poll(&mut self) {
        self.polls = self.polls.wrapping_add(1);
        if self.polls.is_multiple_of(POLLS_PER_CLOCK_READ)
            && !self.has_warned
            && self.since.get_or_insert_with(Instant::now).elapsed() >= Duration::from_secs(1)
            && !fiber_context::without_tokio_budget(|is_lifted| is_lifted)
        {
            self.has_warned = true;
            _ = writeln!(
                io::stderr(),
                "fiber-tasks: the future at {} has done nothing but wake itself for a second. Once \
                 tokio's budget for a poll is spent, its futures do that for ever. Enable the feature \
                 `tokio` of fiber-tasks, or call `run` on a thread that is not in a tokio future.",
                Location::caller()
            );
        }
    }
}
