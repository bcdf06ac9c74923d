//! Keeps a slow query of the system from being repeated in a tight loop.
//!
//! Counting a process's mappings takes milliseconds. At the limit, every refused stack would pay that.

use std::sync::RwLock;
use std::time::Instant;

/// A failed query is not repeated for this many times as long as it took.
const DELAY_FACTOR: u32 = 10;

/// When the query may next be made. Nobody waits for the lock, which a child of `fork` may find
/// taken.
pub(crate) struct Backoff(RwLock<Option<Instant>>);

impl Backoff {
    pub(crate) const fn new() -> Self {
        Self(RwLock::new(None))
    }

    /// The result of `query`, or `None` without calling it if it has just failed.
    pub(crate) fn retry<T>(&self, query: impl FnOnce() -> Option<T>) -> Option<T> {
        let start = Instant::now();
        if self.0.try_read().is_ok_and(|until| until.is_some_and(|until| start < until)) {
            return None;
        }
        query().or_else(|| {
            self.set(Some(Instant::now() + DELAY_FACTOR * start.elapsed()));
            None
        })
    }

    pub(crate) fn reset(&self) {
        self.set(None);
    }

    fn set(&self, until: Option<Instant>) {
        if let Ok(mut place) = self.0.try_write() {
            *place = until;
        }
    }
}
