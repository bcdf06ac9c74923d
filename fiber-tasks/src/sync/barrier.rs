//! A barrier, at which tasks wait for each other.

use std::fmt;
use std::time::{Duration, Instant};

use crate::TimedOut;
use crate::blocking::{Reason, WaitQueue, consume_budget, deadline_after};

/// Blocks tasks until a given number have arrived, and then releases them all. It can be used
/// again.
///
/// ```
/// use fiber_tasks::{run, scope, sync::Barrier};
///
/// let barrier = Barrier::new(2);
/// run(|| {
///     scope(|s| {
///         let later = s.spawn(|| barrier.wait());
///         assert!(!barrier.wait() && later.join().unwrap());
///     });
/// });
/// ```
pub struct Barrier {
    parties: usize,
    waiters: WaitQueue,
}

impl Barrier {
    /// A barrier for `parties` tasks. With zero or one, nobody waits.
    pub const fn new(parties: usize) -> Self {
        Self { parties, waiters: WaitQueue::new() }
    }

    /// Blocks until all have arrived. Returns true in the task that arrived last, and false in the
    /// others.
    #[track_caller]
    pub fn wait(&self) -> bool {
        self.wait_until(None).expect("there is no deadline")
    }

    /// As [`wait`](Self::wait), for at most `timeout`.
    ///
    /// # Errors
    ///
    /// If `timeout` passes first. The task then no longer counts as having arrived.
    #[track_caller]
    pub fn wait_timeout(&self, timeout: Duration) -> Result<bool, TimedOut> {
        self.wait_until(deadline_after(timeout))
    }

    #[track_caller]
    fn wait_until(&self, deadline: Option<Instant>) -> Result<bool, TimedOut> {
        consume_budget();
        let is_last = self.waiters.len() + 1 >= self.parties;
        if is_last {
            self.waiters.notify_all();
        } else {
            self.waiters.wait((), Reason::Barrier, deadline).map_err(|()| TimedOut)?;
        }
        Ok(is_last)
    }
}

impl fmt::Debug for Barrier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Barrier")
            .field("parties", &self.parties)
            .field("waiting", &self.waiters.len())
            .finish()
    }
}
