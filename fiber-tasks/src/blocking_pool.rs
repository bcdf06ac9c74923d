//! The threads behind `spawn_blocking`, for calls that block a whole thread.
//!
//! The process has one such pool. A job goes to an idle thread's mailbox if there is one. Otherwise
//! it is queued, and a new thread is started unless there are too many.

mod affinity;

use std::collections::VecDeque;
use std::panic::Location;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};
use std::{io, iter, process, thread};

use crate::pool::JoinHandle;
use crate::pool::handle::{self, Spawned};
use crate::task::lock;
use crate::task::mailbox::Mailbox;

/// High because these threads mostly wait, but bounded so that a burst cannot exhaust the system's
/// threads.
const MAX_THREADS: usize = 256;
/// How long an idle thread waits for a job before it ends: long enough that steady work starts no
/// new threads.
const KEEP_ALIVE: Duration = Duration::from_secs(2);

/// The threads of one process.
struct Threads {
    process: u32,
    state: Mutex<State>,
    /// The pool of a forked child. The child has none of its parent's threads, and may find `state`
    /// locked for ever.
    in_child: OnceLock<Box<Threads>>,
}

#[derive(Default)]
struct State {
    /// The jobs that found no idle thread, oldest first.
    jobs: VecDeque<Spawned>,
    alive: usize,
    /// The mailboxes of the idle threads. The last to become idle gets the next job, so that
    /// surplus threads stay idle and end.
    idle: Vec<Arc<Mailbox<Spawned>>>,
}

impl Threads {
    fn of_this_process() -> &'static Self {
        static FIRST: OnceLock<Box<Threads>> = OnceLock::new();
        let process = process::id();
        let new = || Box::new(Self { process, state: Mutex::default(), in_child: OnceLock::new() });
        let all = iter::successors(Some(FIRST.get_or_init(new)), |threads| threads.in_child.get());
        let last = all.last().expect("there is a first");
        if last.process == process { last } else { last.in_child.get_or_init(new) }
    }

    fn run_worker(&self) {
        affinity::reset();
        let own = Arc::new(Mailbox::new());
        while let Some(job) = self.next_job(&own) {
            job.run(None);
        }
    }

    /// Waits for a job. `None` if none has come within [`KEEP_ALIVE`], and the thread is to end.
    fn next_job(&self, own: &Arc<Mailbox<Spawned>>) -> Option<Spawned> {
        let mut state = lock(&self.state);
        if let Some(job) = state.jobs.pop_front() {
            return Some(job);
        }
        state.idle.push(Arc::clone(own));
        let (end, mut given) = (Instant::now() + KEEP_ALIVE, Vec::new());
        while given.is_empty() && Instant::now() < end {
            drop(state);
            own.sleep(Some(end.saturating_duration_since(Instant::now())));
            // Jobs are posted under this lock, so none can arrive between the last look and leaving
            // `idle`.
            state = lock(&self.state);
            own.collect(&mut given);
        }
        if given.is_empty() {
            state.idle.retain(|idle| !Arc::ptr_eq(idle, own));
            state.alive -= 1;
        }
        given.pop()
    }
}

/// Runs `f` on another thread, so that it may block that one: on a file, or in a C library.
///
/// The process starts such threads on demand, and ends those that stay idle. Their number is
/// limited, and further calls wait in order. [`JoinHandle::cancel`] drops `f` if it has not
/// started. Nothing stops it once it has, and [`run`](crate::run) does not wait for it.
///
/// On Linux these threads may use the cores that the process began with, even if the caller is pinned.
///
/// ```
/// use fiber_tasks::{run, spawn_blocking};
///
/// let found = run(|| spawn_blocking(|| std::fs::exists(".")).join());
/// assert!(found.unwrap()?);
/// # std::io::Result::Ok(())
/// ```
///
/// # Panics
///
/// If no such thread exists, and the system refuses to start one.
#[track_caller]
pub fn spawn_blocking<T: Send + 'static>(f: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    match try_spawn_blocking(f) {
        Ok(handle) => handle,
        Err((_, error)) => panic!("`spawn_blocking` got no thread: {error}"),
    }
}

/// Gives `f` back if no thread can run it.
#[track_caller]
pub(crate) fn try_spawn_blocking<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
    f: F,
) -> Result<JoinHandle<T>, (F, io::Error)> {
    let threads = Threads::of_this_process();
    let mut state = lock(&threads.state);
    if state.idle.is_empty() && state.alive < MAX_THREADS {
        match thread::Builder::new()
            .name("fiber-blocking".to_owned())
            .spawn(|| threads.run_worker())
        {
            Ok(_) => state.alive += 1,
            Err(error) if state.alive == 0 => return Err((f, error)),
            Err(_) => {}
        }
    }
    let (job, handle) = handle::job(f, Location::caller());
    if let Some(idle) = state.idle.pop() {
        idle.post(job);
        return Ok(handle);
    }
    if state.jobs.len() == state.jobs.capacity() {
        // Remove cancelled jobs before the queue grows. While every thread is stuck, callers that
        // time out would otherwise fill it without bound.
        state.jobs.retain(|job| !job.is_cancelled());
        let kept = state.jobs.len();
        state.jobs.reserve(kept);
    }
    state.jobs.push_back(job);
    Ok(handle)
}
