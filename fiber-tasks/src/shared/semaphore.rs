//! A limit on how many tasks, of any threads, do something at once.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::permits::Permits;
use crate::blocking::{Reason, TimedOut};

/// A counting semaphore. Its clones share the same permits.
///
/// ```
/// use fiber_tasks::{pool::Pool, shared::Semaphore};
///
/// static SLOTS: Semaphore = Semaphore::new(2);
///
/// let pool = Pool::new(2)?;
/// for _ in 0..10 {
///     let permit = SLOTS.acquire();
///     pool.spawn(move || drop(permit));
/// }
/// pool.shutdown();
/// assert_eq!(SLOTS.available_permits(), 2);
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Semaphore {
    /// Made on first use, so that `new` can be `const`.
    permits: OnceLock<Arc<Permits>>,
    initial: usize,
}

impl Semaphore {
    /// A semaphore with `permits` permits.
    pub const fn new(permits: usize) -> Self {
        Self { permits: OnceLock::new(), initial: permits }
    }

    /// Takes a permit if one is free.
    pub fn try_acquire(&self) -> Option<Permit> {
        self.permits().try_acquire(1).then(|| Permit(Some(self.clone())))
    }

    /// Adds `count` permits.
    ///
    /// # Panics
    ///
    /// If more than `usize::MAX` would be free.
    pub fn add_permits(&self, count: usize) {
        self.permits().release(count);
    }

    /// How many permits are free.
    pub fn available_permits(&self) -> usize {
        self.permits().free()
    }

    #[track_caller]
    fn acquire_until(&self, deadline: Option<Instant>) -> Result<Permit, TimedOut> {
        self.permits()
            .acquire_until(1, Reason::Semaphore, deadline)
            .map(|()| Permit(Some(self.clone())))
    }

    fn permits(&self) -> &Arc<Permits> {
        self.permits.get_or_init(|| Arc::new(Permits::new(self.initial)))
    }
}

impl Clone for Semaphore {
    fn clone(&self) -> Self {
        Self { permits: Arc::clone(self.permits()).into(), initial: self.initial }
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore")
            .field("available", &self.available_permits())
            .finish_non_exhaustive()
    }
}

semaphore_methods!();
