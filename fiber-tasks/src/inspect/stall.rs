//! Reports turns that last too long.
//!
//! A thread that is stuck cannot report that itself, so a watchdog thread samples each scheduler's
//! turn counter. This way a switch need not read the clock.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use crate::scheduler::{self, Status};
use crate::task::TaskInfo;
use crate::task::body::discard;

/// A turn is first seen up to one sample after it begins, and reported up to one sample after its
/// limit. So with eight, a report is late by at most a quarter of the limit.
const SAMPLES_PER_LIMIT: u32 = 8;
/// Keeps the watchdog from spinning when the limit is tiny.
const MIN_INTERVAL: Duration = Duration::from_millis(1);

/// A turn that has lasted longer than its limit, and so holds up the other tasks of its thread. See
/// [`on_stall`] for an example.
#[derive(Clone, Debug)]
pub struct Stall {
    task: TaskInfo,
    thread: String,
    duration: Duration,
}

impl Stall {
    /// The task whose turn it is.
    pub fn task(&self) -> &TaskInfo {
        &self.task
    }

    /// How long the turn has lasted so far, at least.
    pub fn duration(&self) -> Duration {
        self.duration
    }
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { task, thread, duration } = self;
        write!(f, "{task} has stalled thread '{thread}' for {duration:.0?}")
    }
}

/// Calls `report` once for each turn of this run that lasts longer than `limit`, while that turn is
/// still going on. For a pool, use [`Builder::on_stall`](crate::pool::Builder::on_stall).
///
/// This starts a thread, on which `report` runs. It samples the scheduler several times in each
/// `limit`, so a turn that is only a little too long may be missed.
///
/// ```
/// use std::{sync::mpsc, time::Duration};
/// use fiber_tasks::{on_stall, run, set_name};
///
/// let (sender, stalls) = mpsc::channel();
/// let report = run(|| {
///     set_name("careless");
///     on_stall(Duration::from_millis(10), move |stall| _ = sender.send(stall.to_string()))?;
///     // std's channel blocks the thread.
///     std::io::Result::Ok(stalls.recv().unwrap())
/// })?;
/// assert!(report.contains("'careless'"));
/// # std::io::Result::Ok(())
/// ```
///
/// # Errors
///
/// If the system refuses the thread.
///
/// # Panics
///
/// Outside a task.
#[track_caller]
pub fn on_stall(
    limit: Duration,
    report: impl Fn(&Stall) + Send + Sync + 'static,
) -> io::Result<()> {
    scheduler::current();
    let watchdog = Watchdog::start(vec![scheduler::get().status()], limit, Box::new(report))?;
    scheduler::get().drop_at_end_of_run(Box::new(watchdog));
    Ok(())
}

pub(crate) type Report = Box<dyn Fn(&Stall) + Send + Sync>;

/// The sampling thread, which ends when this is dropped.
pub(crate) struct Watchdog(Option<(mpsc::Sender<()>, thread::JoinHandle<()>)>);

impl Watchdog {
    pub(crate) fn start(
        threads: Vec<Arc<Status>>,
        limit: Duration,
        report: Report,
    ) -> io::Result<Self> {
        let (stop_on_drop, stop) = mpsc::channel();
        let watch = move || {
            let mut samplers =
                Vec::from_iter(threads.into_iter().map(|status| Sampler { status, seen: None }));
            let interval = MIN_INTERVAL.max(limit / SAMPLES_PER_LIMIT);
            while stop.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                for stall in samplers.iter_mut().filter_map(|sampler| sampler.sample(limit)) {
                    discard(panic::catch_unwind(AssertUnwindSafe(|| report(&stall))));
                }
            }
        };
        let thread = thread::Builder::new().name("fiber-watchdog".to_owned()).spawn(watch)?;
        Ok(Self(Some((stop_on_drop, thread))))
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let (stop_on_drop, thread) = self.0.take().expect("it is dropped once");
        drop(stop_on_drop);
        // The report callback may itself drop the pool, and a thread cannot join itself.
        if thread.thread().id() != thread::current().id() {
            _ = thread.join();
        }
    }
}

struct Sampler {
    status: Arc<Status>,
    /// The turn that the last sample found, and when it was first seen. The time is `None` once the
    /// turn has been reported.
    seen: Option<(u64, Option<Instant>)>,
}

impl Sampler {
    fn sample(&mut self, limit: Duration) -> Option<Stall> {
        // Read the clock first: if the same turn is still running afterwards, it has lasted at
        // least until `now`.
        let now = Instant::now();
        let (turn, task) = self.status.running()?;
        let Some((_, since)) = self.seen.as_mut().filter(|(seen, _)| *seen == turn) else {
            self.seen = Some((turn, Some(Instant::now())));
            return None;
        };
        let duration = now - since.take_if(|since| now - *since >= limit)?;
        Some(Stall { task, thread: self.status.thread_name(), duration })
    }
}
