//! A limit on how many tasks do something at once.

use std::cell::Cell;
use std::fmt;
use std::rc::Rc;
use std::time::Instant;

use crate::blocking::{Reason, TimedOut, WaitQueue, consume_budget};

/// A counting semaphore. Its clones share the same permits.
///
/// ```
/// use fiber_tasks::{run, spawn, sync::Semaphore, yield_now};
///
/// let slots = Semaphore::new(2);
/// run(|| {
///     for _ in 0..10 {
///         let permit = slots.acquire();
///         spawn(move || {
///             yield_now();
///             drop(permit);
///         });
///     }
/// });
/// assert_eq!(slots.available_permits(), 2);
/// ```
#[derive(Clone)]
pub struct Semaphore(Rc<Permits>);

struct Permits {
    /// Zero while any task waits.
    available: Cell<usize>,
    waiters: WaitQueue,
}

impl Semaphore {
    /// A semaphore with `permits` permits.
    pub fn new(permits: usize) -> Self {
        Self(Rc::new(Permits { available: Cell::new(permits), waiters: WaitQueue::new() }))
    }

    /// Takes a permit if one is free.
    pub fn try_acquire(&self) -> Option<Permit> {
        self.0.available.set(self.available_permits().checked_sub(1)?);
        Some(Permit(Some(self.clone())))
    }

    /// Adds `count` permits, which go to waiting tasks first.
    ///
    /// # Panics
    ///
    /// If more than `usize::MAX` would be free.
    pub fn add_permits(&self, mut count: usize) {
        while count > 0 && self.0.waiters.notify_one().is_some() {
            count -= 1;
        }
        self.0
            .available
            .update(|free| free.checked_add(count).expect("a semaphore has too many permits"));
    }

    /// How many permits are free.
    pub fn available_permits(&self) -> usize {
        self.0.available.get()
    }

    #[track_caller]
    fn acquire_until(&self, deadline: Option<Instant>) -> Result<Permit, TimedOut> {
        consume_budget();
        if let Some(permit) = self.try_acquire() {
            return Ok(permit);
        }
        self.0.waiters.wait((), Reason::Semaphore, deadline).map_err(|()| TimedOut)?;
        Ok(Permit(Some(self.clone())))
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore")
            .field("available", &self.available_permits())
            .field("waiting", &self.0.waiters.len())
            .finish()
    }
}

semaphore_methods!();
