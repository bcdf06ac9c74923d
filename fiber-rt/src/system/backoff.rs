//! Remembers for a while that a slow look at the system found too little.

use std::sync::RwLock;
use std::time::Instant;

/// How many times as long as a look took its answer stands.
const PATIENCE: u32 = 10;

/// When it lapses. Nobody waits for the lock, which a child of `fork` may find taken.
pub(crate) struct Backoff(RwLock<Option<Instant>>);

impl Backoff {
    pub(crate) const fn new() -> Self {
        Self(RwLock::new(None))
    }

    /// What `look` finds, unless it has just found nothing.
    pub(crate) fn retry<T>(&self, look: impl FnOnce() -> Option<T>) -> Option<T> {
        let start = Instant::now();
        if self.0.try_read().is_ok_and(|lapse| lapse.is_some_and(|lapse| start < lapse)) {
            return None;
        }
        look().or_else(|| {
            self.set(Some(Instant::now() + PATIENCE * start.elapsed()));
            None
        })
    }

    pub(crate) fn forget(&self) {
        self.set(None);
    }

    fn set(&self, lapse: Option<Instant>) {
        if let Ok(mut place) = self.0.try_write() {
            *place = lapse;
        }
    }
}
