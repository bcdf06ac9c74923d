//! The time, which in a simulation is virtual.

use std::time::{Duration, Instant};

use super::{Scheduler, get};

/// The longest wait. No program runs for so long, and adding it to an `Instant` does not overflow.
const FAR_FUTURE: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// The current time, as sleeps, timeouts and deadlines measure it: the virtual clock inside
/// [`simulate`](crate::simulate), and [`Instant::now`] elsewhere.
///
/// ```
/// use std::time::Duration;
/// use fiber_tasks::{now, simulate, sleep};
///
/// let hour = Duration::from_secs(3600);
/// simulate(1, || {
///     let start = now();
///     sleep(hour);
///     assert_eq!(now() - start, hour);
/// });
/// ```
#[inline]
pub fn now() -> Instant {
    get().virtual_now.get().unwrap_or_else(Instant::now)
}

#[inline]
pub(crate) fn has_passed(deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| deadline <= now())
}

/// The time `duration` from now, but at most [`FAR_FUTURE`] from now.
pub(crate) fn saturating_deadline(duration: Duration) -> Instant {
    now() + duration.min(FAR_FUTURE)
}

/// The deadline of a timed wait. It is `Some` even for `Duration::MAX`, so that a timed wait is
/// never reported as a deadlock.
pub(crate) fn deadline_after(timeout: Duration) -> Option<Instant> {
    Some(saturating_deadline(timeout))
}

impl Scheduler {
    pub(crate) fn set_virtual_clock(&self, now: Option<Instant>) {
        self.virtual_now.set(now);
    }

    pub(super) fn is_simulated(&self) -> bool {
        self.virtual_now.get().is_some()
    }

    /// Advances the virtual clock to `deadline`, unless that is so far off that it means "never".
    /// Returns whether it did.
    pub(super) fn jump_to(&self, deadline: Instant) -> bool {
        let from = self.virtual_now.get().filter(|&now| deadline < now + FAR_FUTURE / 2);
        from.inspect(|&now| self.virtual_now.set(Some(now.max(deadline)))).is_some()
    }
}
