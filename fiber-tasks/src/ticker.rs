//! A periodic timer that does not drift.

use std::task::Context;
use std::time::{Duration, Instant};

use crate::blocking::{Branch, saturating_deadline, sleep_until};
use crate::scheduler::now;

/// A periodic timer. It ticks at whole multiples of its period after it was made, however long the
/// work in between takes.
///
/// If several ticks are overdue, all but the last are skipped, so a stall causes no burst.
///
/// ```
/// use std::time::Duration;
/// use fiber_tasks::{Ticker, now, simulate, sleep};
///
/// let second = Duration::from_secs(1);
/// simulate(1, || {
///     let (start, mut ticker) = (now(), Ticker::new(second));
///     for n in 1..=3 {
///         assert_eq!(ticker.tick(), start + n * second);
///         sleep(second / 3);
///     }
/// });
/// ```
#[derive(Debug)]
pub struct Ticker {
    next: Instant,
    period: Duration,
}

impl Ticker {
    /// The first tick is one `period` from now.
    ///
    /// # Panics
    ///
    /// If `period` is zero.
    #[track_caller]
    pub fn new(period: Duration) -> Self {
        assert!(!period.is_zero(), "a ticker's period cannot be zero");
        Self { next: saturating_deadline(period), period }
    }

    /// Blocks until a tick is due, and returns the time at which it was due. If one is overdue,
    /// this only yields.
    ///
    /// # Panics
    ///
    /// Outside a task. Unwinds if the task is cancelled, and then uses up no tick.
    #[track_caller]
    pub fn tick(&mut self) -> Instant {
        sleep_until(self.next);
        self.take_tick(now())
    }

    #[doc(hidden)]
    pub fn __tick(&mut self, result: &mut Option<Instant>) -> impl Branch {
        TickBranch { ticker: self, result }
    }

    fn take_tick(&mut self, now: Instant) -> Instant {
        let late_by = (now - self.next).as_nanos() % self.period.as_nanos();
        let tick = now - Duration::from_nanos(late_by as u64);
        self.next = tick + self.period;
        tick
    }
}

struct TickBranch<'a, 'b> {
    ticker: &'a mut Ticker,
    result: &'b mut Option<Instant>,
}

impl Branch for TickBranch<'_, '_> {
    fn attempt(&mut self, _: &mut Context<'_>) -> bool {
        let now = now();
        *self.result = (self.ticker.next <= now).then(|| self.ticker.take_tick(now));
        self.result.is_some()
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.ticker.next)
    }
}
