//! Tasks on several threads.
//!
//! Each thread of a [`Pool`] runs a scheduler of its own. An idle thread steals tasks that have not
//! started; a task that has started stays on its thread, and can use all of this crate there.
//!
//! ```
//! use fiber_tasks::pool::{self, Pool};
//!
//! fn sum(numbers: std::ops::Range<u64>) -> u64 {
//!     if numbers.end - numbers.start <= 100 {
//!         return numbers.sum();
//!     }
//!     let middle = numbers.start.midpoint(numbers.end);
//!     let upper = pool::spawn(move || sum(middle..numbers.end));
//!     sum(numbers.start..middle) + upper.join().unwrap()
//! }
//!
//! let pool = Pool::new(2)?;
//! assert_eq!(pool.spawn(|| sum(0..10_000)).join().unwrap(), 49_995_000);
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! # Fork-join
//!
//! Inside [`Pool::install`] or any other of a pool's tasks, [`join`], [`scope`], [`for_each`] and
//! [`map_reduce`] share out work that borrows. Any of it may block on a timer, a socket or a future,
//! and its thread goes on with the rest. A panic, a cancellation or a timeout in the caller cancels
//! the work that other tasks have started, waits for it, and then continues to unwind.
//!
//! The channels and locks of [`sync`](crate::sync) stay on one thread. Between a pool's jobs, use
//! those of [`shared`](crate::shared).

// How the parts fit. A *job* is a closure that has not started, and so can go to any thread. Each
// thread has a `worker`, which takes jobs from the queues in the `registry` and starts a task for
// each. `idle` wakes one sleeping worker for a new job, and `balance` spreads long-lived tasks.
//
// There are three kinds of job: spawned (`handle`), scoped (`scope`), and the second closure of a
// join (`stack_job`). `fork` keeps the last kind in a thread-local `pending` list, and queues it
// only when it is needed elsewhere. The owner of a scope or a join waits on a `latch`.
mod balance;
mod builder;
mod dump;
mod fork;
pub(crate) mod handle;
mod idle;
mod items;
mod job;
mod latch;
mod loops;
mod pending;
mod registry;
mod scope;
mod shutdown;
mod stack_job;
mod worker;

/// The primitives that `idle` uses. tests/loom.rs substitutes loom's.
mod primitives {
    pub(super) use std::sync::Mutex;
    pub(super) use std::sync::atomic::{AtomicBool, fence};
}

use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::Poll;
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

pub use builder::{Builder, PoolThread};
pub use handle::JoinHandle;
pub use items::Items;
pub use loops::{for_each, for_each_indexed, map_reduce};
use registry::Registry;
pub use scope::{Scope, scope};
use worker::Worker;

use crate::blocking::{Reason, TimedOut, block_task_or_thread, deadline_after};
use crate::inspect::stall::Watchdog;
use crate::task::lock;
use crate::{Counters, Dump};

/// Threads that run tasks.
///
/// Dropping the pool cancels its tasks, and waits for its threads; in a task, that blocks only the
/// task. One of the pool's own tasks may drop it too, and does not wait. To let the spawned
/// jobs finish first, call [`shutdown`](Self::shutdown).
///
/// A pool can always get new work, so it reports no deadlock.
pub struct Pool {
    registry: Arc<Registry>,
    threads: Vec<thread::JoinHandle<()>>,
    /// Dropped last, so that it also reports a destructor which holds up the shutdown.
    watchdog: Option<Watchdog>,
}

impl Pool {
    /// Starts `threads` threads.
    ///
    /// # Errors
    ///
    /// If `threads` is zero, or the system refuses a thread.
    #[track_caller]
    pub fn new(threads: usize) -> io::Result<Self> {
        Builder::new().threads(threads).build()
    }

    /// A [`Builder`], for a pool with other settings.
    pub fn builder() -> Builder {
        Builder::new()
    }

    /// How many threads it has.
    pub fn num_threads(&self) -> usize {
        self.registry.workers.len()
    }

    /// The state and the backtrace of each of its tasks. Queued jobs are no tasks yet.
    ///
    /// A thread that does not answer within a second is listed as stalled, with its running task.
    /// This blocks the calling task; outside a task, the calling thread.
    ///
    /// ```
    /// use fiber_tasks::{pool::Pool, set_name, shared::channel};
    ///
    /// let (pool, (sender, receiver)) = (Pool::new(2)?, channel(0));
    /// pool.spawn(move || (set_name("reader"), receiver.iter().count()));
    /// sender.send(()).unwrap();
    /// assert!(pool.dump().to_string().contains("'reader'"));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn dump(&self) -> Dump {
        self.registry.dump()
    }

    /// Its counters, which may outlive it.
    pub fn counters(&self) -> Counters {
        Counters::new(self.registry.statuses(), 1)
    }

    /// Queues `f` as a task, for a thread that is idle or has few tasks. In one of the pool's own
    /// tasks, this is [`spawn`].
    #[track_caller]
    pub fn spawn<T: Send + 'static>(
        &self,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        if Worker::of(&self.registry).is_some() {
            return spawn(f);
        }
        let (job, handle) = handle::job(f, Location::caller());
        self.registry.spawned.fetch_add(1, Relaxed);
        self.registry.inject(Box::new(job));
        handle
    }

    /// Waits until every spawned job has ended, those that they spawn included, and drops the pool.
    /// This blocks the calling task; outside a task, the calling thread.
    ///
    /// Only [`Pool::spawn`] and [`pool::spawn`](spawn) make such jobs. A task that a job has started
    /// with [`fiber_tasks::spawn`](crate::spawn) and not joined is cancelled, as at the end of a `run`.
    ///
    /// ```
    /// let (pool, (sender, receiver)) = (fiber_tasks::pool::Pool::new(2)?, std::sync::mpsc::channel());
    /// for (n, sender) in vec![sender; 100].into_iter().enumerate() {
    ///     pool.spawn(move || sender.send(n));
    /// }
    /// pool.shutdown();
    /// assert_eq!(receiver.iter().count(), 100);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Panics
    ///
    /// In one of the pool's own tasks, which would wait for itself.
    #[track_caller]
    pub fn shutdown(self) {
        self.drain(None).expect("there is no deadline");
    }

    /// As [`shutdown`](Self::shutdown), but after `timeout` cancels the jobs that are left.
    /// It then waits for them to end, so destructors and [`uninterrupted`](crate::uninterrupted) code
    /// can hold it past `timeout`.
    ///
    /// # Errors
    ///
    /// If any were left. They have ended by then.
    #[track_caller]
    pub fn shutdown_timeout(self, timeout: Duration) -> Result<(), TimedOut> {
        self.drain(deadline_after(timeout))
    }

    #[track_caller]
    fn drain(&self, deadline: Option<Instant>) -> Result<(), TimedOut> {
        let registry = &self.registry;
        assert!(
            Worker::of(registry).is_none(),
            "a pool's own task cannot wait for its jobs: drop the pool instead"
        );
        registry.is_draining.store(true, SeqCst);
        block_task_or_thread(Reason::Shutdown, deadline, |context| {
            *lock(&registry.drainer) = Some(context.waker().clone());
            if registry.have_spawned_jobs_ended() { Poll::Ready(()) } else { Poll::Pending }
        })
    }

    /// Runs `f` in one of the pool's tasks, where it can fork, and returns its result. `f` may borrow.
    ///
    /// This blocks the calling task; outside a task, the calling thread. In one of the pool's own
    /// tasks it just calls `f`.
    ///
    /// ```
    /// use fiber_tasks::pool::{self, Pool};
    ///
    /// let (pool, text) = (Pool::new(2)?, String::from("borrowed, not moved"));
    /// let counts = pool.install(|| pool::join(|| text.len(), || text.split(' ').count()));
    /// assert_eq!(counts, (19, 3));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// `f` and its result cross threads:
    ///
    /// ```compile_fail,E0277
    /// let count = std::cell::Cell::new(0);
    /// fiber_tasks::pool::Pool::new(1).unwrap().install(|| count.set(1));
    /// ```
    ///
    /// ```compile_fail,E0277
    /// fiber_tasks::pool::Pool::new(1).unwrap().install(|| std::rc::Rc::new(1));
    /// ```
    ///
    /// # Panics
    ///
    /// If `f` does, or no stack can be had for it. If the calling task is cancelled, so is `f`, and
    /// the caller unwinds once `f` has ended.
    #[track_caller]
    pub fn install<T: Send>(&self, f: impl FnOnce() -> T + Send) -> T {
        if Worker::of(&self.registry).is_some() { f() } else { fork::install(&self.registry, f) }
    }
}

/// From a task in a [`Pool`], queues `f` for this thread or for another that steals it.
///
/// # Panics
///
/// On a thread that belongs to no pool.
#[track_caller]
pub fn spawn<T: Send + 'static>(f: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let worker = Worker::try_current()
        .expect("`pool::spawn` works only in a pool's task: use `Pool::spawn`");
    let (job, handle) = handle::job(f, Location::caller());
    // A closed pool takes no job, and dropping one cancels it.
    if worker.registry.shutdown.round() == 0 {
        worker.spawn(job);
    }
    handle
}

/// How many threads the pool has that this thread belongs to, if it belongs to one.
///
/// ```
/// use fiber_tasks::pool::{Pool, current_num_threads, current_thread_index};
///
/// let pool = Pool::new(2)?;
/// assert_eq!(pool.install(current_num_threads), Some(2));
/// assert!(matches!(pool.install(current_thread_index), Some(0 | 1)));
/// assert_eq!(current_thread_index(), None);
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn current_num_threads() -> Option<usize> {
    Worker::try_current().map(|worker| worker.registry.workers.len())
}

/// Which of its pool's threads this is, from zero, if it belongs to a pool. A task stays on its
/// thread, so for a task this never changes.
pub fn current_thread_index() -> Option<usize> {
    Worker::try_current().map(|worker| worker.index)
}

pub(crate) fn dump_of_this_pool() -> Option<Dump> {
    Worker::try_current().map(|worker| worker.registry.dump())
}

pub(crate) fn counters_of_this_pool() -> Option<Counters> {
    Worker::try_current().map(|worker| Counters::new(worker.registry.statuses(), 1))
}

/// Runs `a` and `b`, perhaps at the same time, and returns both results. Both may borrow.
///
/// `a` runs in the calling task. `b` stays in the caller's frame and runs there afterwards, unless
/// an idle thread has taken it, or `a` has blocked: then it runs as a task of its own. So either may
/// wait for the other, even in a pool of one thread.
///
/// ```
/// use fiber_tasks::pool::{self, Pool};
/// use fiber_tasks::shared::channel;
///
/// let (sender, receiver) = channel(0);
/// let both = || pool::join(|| receiver.recv(), || sender.send(7));
/// assert_eq!(Pool::new(1)?.install(both), (Ok(7), Ok(())));
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// A task that keeps forking yields here now and then, and so can be cancelled.
///
/// `b` and its result may cross threads:
///
/// ```compile_fail,E0277
/// let count = std::cell::Cell::new(0);
/// fiber_tasks::pool::join(|| count.set(1), || count.set(2));
/// ```
///
/// ```compile_fail,E0277
/// fiber_tasks::pool::join(|| (), || std::rc::Rc::new(1));
/// ```
///
/// So only `a` can suspend a generator:
///
/// ```compile_fail,E0277
/// fiber_context::Generator::new(|y| drop(fiber_tasks::pool::join(|| (), || y.suspend(1))));
/// ```
///
/// # Panics
///
/// Outside a pool's task, and with the panic of `a`, or else of `b`.
///
/// If `a` unwinds, or the calling task is cancelled while it waits for `b`, then `b` is dropped if it
/// has not started, and otherwise cancelled and waited for. A panic of `b` does not disturb `a`.
#[inline]
#[track_caller]
pub fn join<A, B, RA, RB>(a: A, b: B) -> (RA, RB)
where
    A: FnOnce() -> RA,
    B: FnOnce() -> RB + Send,
    RB: Send,
{
    fork::join(a, b)
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.registry.close();
        // The threads end together, so none of them can wait for another.
        let own = thread::current().id();
        if self.threads.iter().all(|other| other.thread().id() != own) {
            self.registry.running.wait_uncancellable();
            // Only an `around_thread` wrapper can panic, and the panic hook has reported that.
            self.threads.drain(..).for_each(|other| drop(other.join()));
        }
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").field("threads", &self.threads.len()).finish()
    }
}
