//! How a pool's threads are set up.

use std::marker::PhantomData;
use std::num::NonZero;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{fmt, io, thread};

use super::Pool;
use super::registry::{Deque, Registry};
use super::worker::Worker;
use crate::blocking::{Reason, block_task_or_thread};
use crate::inspect::stall::{Report, Stall, Watchdog};
use crate::scheduler::{self, reactor};

type Wrapper = dyn Fn(PoolThread<'_>) + Send + Sync;

/// Sets up a [`Pool`].
///
/// ```
/// use fiber_tasks::pool::Pool;
///
/// let pool = Pool::builder().threads(1).thread_name(|index| format!("http-{index}")).build()?;
/// let name = pool.spawn(|| std::thread::current().name().map(String::from));
/// assert_eq!(name.join().unwrap().unwrap(), "http-0");
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Default)]
#[must_use = "a builder does nothing until it builds a pool"]
pub struct Builder {
    threads: Option<usize>,
    name: Option<Box<dyn FnMut(usize) -> String + Send>>,
    stack_size: Option<usize>,
    wrapper: Option<Arc<Wrapper>>,
    on_stall: Option<(Duration, Report)>,
}

impl Builder {
    /// The defaults: a thread for each available core, named `fiber-pool-0` and so on, whose tasks
    /// get stacks of 256 KiB.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many threads the pool has.
    pub fn threads(self, count: usize) -> Self {
        Self { threads: Some(count), ..self }
    }

    /// Names each thread by its index.
    pub fn thread_name(self, name: impl FnMut(usize) -> String + Send + 'static) -> Self {
        Self { name: Some(Box::new(name)), ..self }
    }

    /// The size of each task's stack, which is where all of the pool's work runs. It also holds for
    /// [`spawn`](crate::spawn) on the pool's threads, but not for a task [`Builder`](crate::Builder).
    pub fn stack_size(self, bytes: usize) -> Self {
        Self { stack_size: Some(bytes), ..self }
    }

    /// Has each thread call `wrapper`, which must call [`PoolThread::run`]. Around that it can
    /// enter a tokio runtime, pin the thread to a core, or set up and flush thread-locals.
    ///
    /// ```
    /// use std::cell::Cell;
    /// use fiber_tasks::pool::Pool;
    ///
    /// thread_local!(static SHARD: Cell<Option<usize>> = const { Cell::new(None) });
    ///
    /// let pool = Pool::builder()
    ///     .around_thread(|thread| {
    ///         SHARD.set(Some(thread.index()));
    ///         thread.run();
    ///     })
    ///     .build()?;
    /// assert!(pool.spawn(|| SHARD.get()).join().unwrap().is_some());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn around_thread(self, wrapper: impl Fn(PoolThread<'_>) + Send + Sync + 'static) -> Self {
        Self { wrapper: Some(Arc::new(wrapper)), ..self }
    }

    /// Calls `report` once for each turn that lasts longer than `limit`, while that goes on, as
    /// [`on_stall`](crate::on_stall) does for a run. This adds one thread to the pool's.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let pool = fiber_tasks::pool::Pool::builder()
    ///     .on_stall(Duration::from_millis(100), |stall| eprintln!("{stall}"))
    ///     .build()?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn on_stall(
        self,
        limit: Duration,
        report: impl Fn(&Stall) + Send + Sync + 'static,
    ) -> Self {
        Self { on_stall: Some((limit, Box::new(report))), ..self }
    }

    /// Starts the threads, and waits until each is ready for work.
    ///
    /// # Errors
    ///
    /// If the thread count is zero, a name holds a NUL, the system refuses a thread or a stack of
    /// the chosen size, or a wrapper returns or panics before it has run its thread.
    #[track_caller]
    pub fn build(mut self) -> io::Result<Pool> {
        let cores = || thread::available_parallelism().map_or(1, NonZero::get);
        let threads = self.threads.unwrap_or_else(cores);
        if threads == 0 {
            return Err(invalid("a pool needs at least one thread"));
        }
        if let Some(bytes) = self.stack_size {
            let trial = fiber_context::Builder::new().stack_size(bytes).generator::<(), _>(|_| ());
            drop(trial.map_err(io::Error::other)?);
        }
        let queues = Vec::from_iter((0..threads).map(|_| [Deque::new_lifo(), Deque::new_lifo()]));
        let registry = Arc::new(Registry::new(&queues));
        let mut pool =
            Pool { registry: Arc::clone(&registry), threads: Vec::new(), watchdog: None };
        let (ready, reports) = mpsc::channel();
        let unstarted = |queues| Unstarted {
            registry: Arc::clone(&registry),
            parts: Some((queues, ready.clone())),
            stack_size: self.stack_size,
        };
        for (index, mut unstarted) in
            Vec::from_iter(queues.into_iter().map(unstarted)).into_iter().enumerate()
        {
            let name =
                self.name.as_mut().map_or_else(|| format!("fiber-pool-{index}"), |f| f(index));
            if name.contains('\0') {
                return Err(invalid("a thread's name cannot hold a NUL"));
            }
            let wrapper = self.wrapper.clone();
            pool.threads.push(thread::Builder::new().name(name).spawn(move || {
                let thread = PoolThread { index, unstarted: &mut unstarted, stays: PhantomData };
                match wrapper {
                    Some(wrapper) => wrapper(thread),
                    None => thread.run(),
                }
            })?);
        }
        drop(ready);
        if reports.iter().count() < threads {
            return Err(io::Error::other(
                "the wrapper of `around_thread` returned or panicked before `PoolThread::run` began",
            ));
        }
        if let Some((limit, report)) = self.on_stall {
            pool.watchdog = Some(Watchdog::start(registry.statuses().collect(), limit, report)?);
        }
        Ok(pool)
    }
}

fn invalid(message: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message)
}

/// What a thread needs to serve its pool. The user's wrapper only borrows it, so cannot leak it.
struct Unstarted {
    registry: Arc<Registry>,
    /// Its queues, and where it reports that it is ready.
    parts: Option<([Deque; 2], mpsc::Sender<()>)>,
    stack_size: Option<usize>,
}

impl Drop for Unstarted {
    /// If the thread never served, tells the pool not to wait for it.
    fn drop(&mut self) {
        if self.parts.is_some() {
            self.registry.leave_barrier();
            self.registry.running.count_down(1);
        }
    }
}

/// A thread of a pool, before it runs tasks. See [`Builder::around_thread`].
#[must_use = "the pool fails to build unless `run` is called"]
pub struct PoolThread<'a> {
    index: usize,
    unstarted: &'a mut Unstarted,
    stays: PhantomData<*const ()>,
}

impl PoolThread<'_> {
    /// Which of the pool's threads this is, from zero.
    pub fn index(&self) -> usize {
        self.index
    }

    /// Runs tasks until the pool is dropped and they have ended.
    ///
    /// # Panics
    ///
    /// If this thread is running tasks already.
    pub fn run(self) {
        let (index, Unstarted { registry, parts, stack_size }) = (self.index, self.unstarted);
        crate::run(|| {
            let (queues, ready) = parts.take().expect("a thread runs once");
            scheduler::get().set_stack_size(*stack_size);
            reactor::start(Arc::clone(&registry.workers[index].mailbox));
            scheduler::get().publish_to(Arc::clone(&registry.workers[index].status));
            // If this fails, the first wait for a socket tries again.
            #[cfg(feature = "net")]
            let _ = crate::blocking::readiness::prepare();
            Worker::enter(Arc::clone(registry), index, queues, |worker| {
                // Fails only if `build` has given up.
                let _ = ready.send(());
                drop(ready);
                let is_closed = || registry.shutdown.round() > 0;
                _ = block_task_or_thread(Reason::Shutdown, None, |context| {
                    worker.poll_root(context, is_closed)
                });
                worker.shut_down();
            });
            registry.running.count_down(1);
            registry.drop_jobs();
        });
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("threads", &self.threads)
            .field("stack_size", &self.stack_size)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for PoolThread<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PoolThread").field("index", &self.index).finish_non_exhaustive()
    }
}
