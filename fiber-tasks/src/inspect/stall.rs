//! Reports turns that last too long.
//!
//! A thread that is stuck can send no wake-up, so a watchdog thread samples the number of each
//! scheduler's turn. That costs a switch no reading of the clock.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use crate::scheduler::{self, Status};
use crate::task::TaskInfo;
use crate::task::body::discard;

/// A turn is seen at most one sample after it begins, and reported at most one after its limit.
const SAMPLES_PER_LIMIT: u32 = 8;
const MIN_INTERVAL: Duration = Duration::from_millis(1);

/// A turn that has lasted longer than its limit, and so holds up the other tasks of its thread.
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

    /// How long the turn has lasted at least.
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

/// Until the end of this run, calls `report` once for each turn that lasts longer than `limit`,
/// while that goes on. A pool has [`Builder::on_stall`](crate::pool::Builder::on_stall).
///
/// This starts a thread, on which `report` runs. A report can be a quarter of `limit` late, so a
/// turn that ends by then may be missed.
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

/// Its thread ends when it is dropped.
pub(crate) struct Watchdog(Option<(mpsc::Sender<()>, thread::JoinHandle<()>)>);

impl Watchdog {
    pub(crate) fn start(
        threads: Vec<Arc<Status>>,
        limit: Duration,
        report: Report,
    ) -> io::Result<Self> {
        let (keeps_it_going, stop) = mpsc::channel();
        let watch = move || {
            let mut samplers =
                Vec::from_iter(threads.into_iter().map(|status| Sampler { status, seen: None }));
            let interval = MIN_INTERVAL.max(limit / SAMPLES_PER_LIMIT);
            while stop.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                for stall in samplers.iter_mut().filter_map(|watch| watch.sample(limit)) {
                    discard(panic::catch_unwind(AssertUnwindSafe(|| report(&stall))));
                }
            }
        };
        let thread = thread::Builder::new().name("fiber-watchdog".to_owned()).spawn(watch)?;
        Ok(Self(Some((keeps_it_going, thread))))
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let (keeps_it_going, thread) = self.0.take().expect("it is dropped once");
        drop(keeps_it_going);
        // A report may drop the pool.
        if thread.thread().id() != thread::current().id() {
            _ = thread.join();
        }
    }
}

struct Sampler {
    status: Arc<Status>,
    /// The turn of the last sample, and when it was first seen unless it has been reported.
    seen: Option<(u64, Option<Instant>)>,
}

impl Sampler {
    fn sample(&mut self, limit: Duration) -> Option<Stall> {
        // The clock is read first, so that a turn which is seen afterwards has lasted until then.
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
