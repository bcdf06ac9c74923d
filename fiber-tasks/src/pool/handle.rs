//! A job that is spawned, and its result, which crosses threads.

use std::panic::{self, AssertUnwindSafe, Location, RefUnwindSafe};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};
use std::{fmt, mem, thread};

use super::balance::while_joining;
use super::worker::catch_job;
use crate::blocking::{
    Interrupted, Reason, cancel, consume_budget, deadline_after, try_block_task_or_thread,
};
use crate::scheduler::TaskAddress;
use crate::task::body::discard;
use crate::task::{TaskCancelled, lock};

enum Stage<F, T> {
    Queued(F),
    /// In a task, or else on a blocking thread.
    Running(Option<TaskAddress>),
    Finished(thread::Result<T>),
    Taken,
}

struct Slot<F, T> {
    /// With the waker of the handle.
    state: Mutex<(Stage<F, T>, Option<Waker>)>,
    spawned_at: &'static Location<'static>,
}

/// A queue's view of a slot. No method unwinds.
trait Runnable: Send + Sync + RefUnwindSafe {
    fn run(&self, task: Option<TaskAddress>);
    /// Drops the function if it has not started.
    fn cancel(&self);
    fn is_finished(&self) -> bool;
    fn spawned_at(&self) -> &'static Location<'static>;
}

/// A handle's view of it.
trait Joinable<T>: Runnable {
    fn poll(&self, waker: Option<&Waker>) -> Poll<thread::Result<T>>;
}

impl<F, T> Slot<F, T> {
    /// Takes the function, unless it has been taken.
    fn begin(stage: &mut Stage<F, T>, task: Option<TaskAddress>) -> Option<F> {
        match mem::replace(stage, Stage::Running(task)) {
            Stage::Queued(function) => Some(function),
            later => (*stage = later, None).1,
        }
    }

    fn finish(&self, result: thread::Result<T>) {
        let (_, waker) = mem::replace(&mut *lock(&self.state), (Stage::Finished(result), None));
        // The waker may be another executor's, which can panic.
        discard(panic::catch_unwind(AssertUnwindSafe(|| waker.map(Waker::wake))));
    }
}

impl<F: FnOnce() -> T + Send, T: Send> Runnable for Slot<F, T> {
    fn run(&self, task: Option<TaskAddress>) {
        let function = Self::begin(&mut lock(&self.state).0, task);
        if let Some(function) = function {
            self.finish(catch_job(function));
        }
    }

    fn cancel(&self) {
        let mut state = lock(&self.state);
        if let Stage::Running(Some(task)) = &state.0 {
            return task.cancel();
        }
        let function = Self::begin(&mut state.0, None);
        drop(state);
        if let Some(function) = function {
            crate::blocking::region::as_cleanup(|| discard(function));
            self.finish(Err(TaskCancelled::payload()));
        }
    }

    fn is_finished(&self) -> bool {
        matches!(lock(&self.state).0, Stage::Finished(_) | Stage::Taken)
    }

    fn spawned_at(&self) -> &'static Location<'static> {
        self.spawned_at
    }
}

impl<F: FnOnce() -> T + Send, T: Send> Joinable<T> for Slot<F, T> {
    fn poll(&self, waker: Option<&Waker>) -> Poll<thread::Result<T>> {
        // Another executor's waker may own anything, so the one that is replaced outlives the lock.
        let mut waker = waker.cloned();
        let (stage, kept) = &mut *lock(&self.state);
        if let Stage::Queued(_) | Stage::Running(_) = stage {
            mem::swap(kept, &mut waker);
            return Poll::Pending;
        }
        match mem::replace(stage, Stage::Taken) {
            Stage::Finished(result) => Poll::Ready(result),
            _ => panic!("polled a `JoinHandle` that has given its result"),
        }
    }
}

/// A job that waits in a queue. If it is dropped there, its handle gets [`TaskCancelled`].
pub(crate) struct Spawned(Option<Arc<dyn Runnable>>);

impl Spawned {
    /// `task` is the running one, if it can be cancelled.
    pub(crate) fn run(mut self, task: Option<TaskAddress>) {
        let slot = self.0.take().expect("a job runs once");
        slot.run(task);
        // The destructor of a result that nobody wants may panic.
        discard(slot);
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.0.as_ref().is_some_and(|slot| slot.is_finished())
    }

    pub(super) fn spawned_at(&self) -> &'static Location<'static> {
        self.0.as_ref().expect("it has not run").spawned_at()
    }
}

impl Drop for Spawned {
    fn drop(&mut self) {
        self.0.iter().for_each(|slot| slot.cancel());
    }
}

pub(crate) fn job<T: Send + 'static>(
    f: impl FnOnce() -> T + Send + 'static,
    spawned_at: &'static Location<'static>,
) -> (Spawned, JoinHandle<T>) {
    let slot = Arc::new(Slot { state: Mutex::new((Stage::Queued(f), None)), spawned_at });
    (Spawned(Some(slot.clone())), JoinHandle(slot))
}

/// The right to the result of a pool's task. It may go to any thread, and is also a future.
/// Dropping it lets the task run on, detached.
pub struct JoinHandle<T>(Arc<dyn Joinable<T>>);

impl<T> JoinHandle<T> {
    /// Blocks the calling task until the pool's task has ended; outside a task, the calling thread.
    ///
    /// # Errors
    ///
    /// The task's panic, or [`TaskCancelled`] if it was cancelled or the pool was dropped first.
    #[track_caller]
    pub fn join(self) -> thread::Result<T> {
        self.join_until(None).expect("there is no deadline")
    }

    /// As [`join`](Self::join), for at most `timeout`.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fiber_tasks::{TaskCancelled, pool::Pool, sleep};
    ///
    /// let pool = Pool::new(1)?;
    /// let slow = pool.spawn(|| sleep(Duration::MAX));
    /// let slow = slow.join_timeout(Duration::from_millis(1)).unwrap_err();
    /// slow.cancel();
    /// assert!(slow.join().unwrap_err().is::<TaskCancelled>());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Gives the handle back if `timeout` passes first.
    #[track_caller]
    pub fn join_timeout(self, timeout: Duration) -> Result<thread::Result<T>, Self> {
        self.join_until(deadline_after(timeout))
    }

    /// [Cancels](crate#cancellation) the task from any thread, and does not wait for it. If it has
    /// not started, it never does, and this drops its closure.
    pub fn cancel(&self) {
        self.0.cancel();
    }

    /// Whether the task has ended.
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    #[track_caller]
    fn join_until(self, deadline: Option<Instant>) -> Result<thread::Result<T>, Self> {
        consume_budget();
        let poll = |context: &mut Context<'_>| self.0.poll(Some(context.waker()));
        let result = match self.0.poll(None) {
            Poll::Ready(result) => Ok(result),
            Poll::Pending => {
                while_joining(|| try_block_task_or_thread(Reason::Job, deadline, poll))
            }
        };
        if let Ok(Err(payload)) = &result
            && payload.is::<TaskCancelled>()
        {
            cancel::unwind_if_newly_cancelled();
        }
        result.map_err(Interrupted::unwind_or_time_out).map_err(|_| self)
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = thread::Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll(Some(context.waker()))
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").field("finished", &self.is_finished()).finish()
    }
}
