//! Notices a future that tokio's budget has stalled.
//!
//! Such a future wakes itself at every poll, for ever. So, for a while, does one that yields or
//! polls busily, and only the name of its type tells them apart.

use std::io::{self, Write};
use std::time::{Duration, Instant};

const POLLS_PER_LOOK: u32 = 1024;
const PATIENCE: Duration = Duration::from_secs(1);

const CURE: &str = "Once tokio's budget for a poll is spent, its futures do that for ever. Enable \
    the feature `tokio` of fiber-tasks, or call `run` on a thread that is not in a tokio future.";

#[derive(Default)]
pub(super) struct SpinWatch {
    polls: u32,
    since: Option<Instant>,
    has_warned: bool,
}

impl SpinWatch {
    /// Counts a poll of the future of type `name`, which has not blocked its task since the first.
    #[track_caller]
    pub(super) fn note(&mut self, name: &str) {
        self.polls = self.polls.wrapping_add(1);
        if !self.polls.is_multiple_of(POLLS_PER_LOOK)
            || self.has_warned
            || self.since.get_or_insert_with(Instant::now).elapsed() < PATIENCE
            || fiber_context::without_tokio_budget(|is_lifted| is_lifted)
        {
            return;
        }
        let complaint = format!("`{name}` has done nothing but wake itself for a second. {CURE}");
        assert!(!name.contains("tokio::"), "{complaint}");
        _ = writeln!(io::stderr(), "fiber-tasks: {complaint}");
        self.has_warned = true;
    }
}
