//! Jobs that borrow, and may spawn more.
//!
//! # Why this is sound
//!
//! A job's closure borrows for `'scope`, and lies in queues as if it were `'static`. It holds a count
//! of the scope's latch, which it gives up only after the closure has been run or dropped. `scope`
//! runs its body under `catch_unwind`, which stops a panic, a cancellation and a forced unwind alike,
//! and then waits for the latch, in a way that aborts rather than unwind. Only the body and the jobs
//! can reach the scope, so no count is added after the last is gone. If the body is in a generator
//! that is forgotten, `scope` never returns, and its frame stays alive as point 4 in `stack_job` says.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::panic::{self, AssertUnwindSafe, Location};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::{fmt, mem};

use super::job::{Job, Work};
use super::latch::{CANNOT_WAIT, Latch};
use super::pending;
use super::registry::Registry;
use super::worker::{Worker, catch_job};
use crate::blocking::cancel::rethrow;
use crate::scheduler;
use crate::task::body::discard;
use crate::task::{TaskCancelled, abort_on_unwind};

/// Runs `f` with a [`Scope`], whose jobs may borrow from the caller, and waits for them all.
///
/// If `f` panics or the calling task is cancelled, the jobs are cancelled first. A job's panic does
/// not disturb the others.
///
/// ```
/// use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
/// use fiber_tasks::pool::{self, Pool, Scope};
///
/// fn visit<'scope>(s: &'scope Scope<'scope, '_>, depth: u32, nodes: &'scope AtomicU32) {
///     nodes.fetch_add(1, Relaxed);
///     for _ in 0..depth {
///         s.spawn(move || visit(s, depth - 1, nodes));
///     }
/// }
///
/// let nodes = AtomicU32::new(0);
/// Pool::new(2)?.install(|| pool::scope(|s| visit(s, 3, &nodes)));
/// assert_eq!(nodes.into_inner(), 16);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Panics
///
/// Outside a pool's task. With the panic of `f`, or else the first of a job. Unwinds if the calling
/// task is cancelled while it waits.
#[track_caller]
// If inlined, its catch would hide an enclosing destructor from `blocking::tables`.
#[inline(never)]
pub fn scope<'env, F, T>(f: F) -> T
where
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
{
    let worker = Worker::current();
    let spared_until = worker.rounds_to_spare(scheduler::get().current().as_deref());
    let latch = Arc::new(Latch::new(0, spared_until, Location::caller()));
    let scope = Scope { registry: Arc::clone(&worker.registry), latch, lifetimes: PhantomData };
    drop(worker);
    let result = panic::catch_unwind(AssertUnwindSafe(|| f(&scope)));
    let interruption = abort_on_unwind(CANNOT_WAIT, || {
        let interruption = if result.is_ok() { scope.latch.wait().err() } else { None };
        if result.is_err() || interruption.is_some() {
            scope.latch.cancel();
            scope.latch.wait_uncancellable();
        }
        interruption
    });
    match (result, scope.latch.take_failure(), interruption) {
        (Ok(value), None, None) => value,
        (Ok(_value), None, Some(interruption)) => interruption.unwind(),
        (Ok(_value), Some(payload), _) => rethrow(payload),
        (Err(payload), later, _) => {
            discard(later);
            rethrow(payload)
        }
    }
}

/// Spawns jobs that borrow. See [`scope`].
pub struct Scope<'scope, 'env: 'scope> {
    registry: Arc<Registry>,
    latch: Arc<Latch>,
    lifetimes: PhantomData<(&'scope mut &'scope (), &'env mut &'env ())>,
}

impl<'scope> Scope<'scope, '_> {
    /// Queues `f` for any of the pool's threads. This may be called on any thread.
    ///
    /// A job can outlive the scope's body, so it cannot borrow from that:
    ///
    /// ```compile_fail,E0373
    /// fiber_tasks::pool::scope(|s| {
    ///     let local = 1;
    ///     s.spawn(|| assert_eq!(local, 1));
    /// });
    /// ```
    ///
    /// Nor can the scope get out, to be used after its end:
    ///
    /// ```compile_fail,E0521
    /// let mut kept = None;
    /// fiber_tasks::pool::scope(|s| kept = Some(s));
    /// ```
    ///
    /// And a job is `Send`:
    ///
    /// ```compile_fail,E0277
    /// let count = std::cell::Cell::new(0);
    /// fiber_tasks::pool::scope(|s| s.spawn(|| count.set(1)));
    /// ```
    pub fn spawn(&'scope self, f: impl FnOnce() + Send + 'scope) {
        let job = Box::new(ScopedJob { function: Some(f), latch: NonNull::from(&self.latch) });
        self.latch.count_up();
        // SAFETY: only the lifetime changes. `scope` waits for the count, which outlasts the closure.
        let job = unsafe { mem::transmute::<Box<dyn Work + 'scope>, Job>(job) };
        match Worker::of(&self.registry) {
            Some(worker) => worker.push(&worker.jobs, job),
            None => self.registry.inject(job),
        }
    }
}

impl fmt::Debug for Scope<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").finish_non_exhaustive()
    }
}

/// It holds one count of its latch for as long as it has its function.
struct ScopedJob<F> {
    function: Option<F>,
    /// Points at the scope's `Arc`. Cloning that would cost each job two atomic operations.
    latch: NonNull<Arc<Latch>>,
}

// SAFETY: the pointer stands for a shared reference to something `Sync`.
unsafe impl<F: Send> Send for ScopedJob<F> {}

impl<F> ScopedJob<F> {
    fn held_latch(&self) -> Option<&Arc<Latch>> {
        // SAFETY: the scope does not end while this job holds its count.
        self.function.as_ref().map(|_| unsafe { self.latch.as_ref() })
    }
}

impl<F: FnOnce() + Send> Work for ScopedJob<F> {
    fn run(self: Box<Self>) {
        run_with_siblings(Arc::clone(self.held_latch().expect("a job runs once")), self);
    }

    fn latch(&self) -> Option<&Latch> {
        self.held_latch().map(Arc::as_ref)
    }

    fn call_if_in(&mut self, scope: &Latch, counts: &mut usize) -> bool {
        let is_in = self.latch().is_some_and(|latch| ptr::eq(latch, scope));
        self.function.take_if(|_| is_in).map(|function| (*counts += 1, function())).is_some()
    }
}

/// Runs a job, and then other queued jobs of its scope in the same task, until the time slice ends.
fn run_with_siblings(latch: Arc<Latch>, mut first: Box<dyn Work + '_>) {
    let (worker, me, mut counts) = (Worker::current(), scheduler::current(), 0);
    let goes_on = || {
        !(me.interrupted.get()
            || latch.is_cancelled()
            || worker.registry.shutdown.round() > latch.spared_until
            || pending::get().tick() && worker.is_slice_over())
    };
    let run_all = || {
        first.call_if_in(&latch, &mut counts);
        while goes_on()
            && let Some(mut job) = worker.jobs.pop().or_else(|| worker.stolen())
        {
            if !job.call_if_in(&latch, &mut counts) {
                return worker.push(&worker.jobs, job);
            }
        }
    };
    latch.run(|| catch_job(run_all).unwrap_or_else(|payload| latch.fail(payload)));
    drop(first);
    latch.count_down(counts);
}

impl<F> Drop for ScopedJob<F> {
    /// A scope must not return as if a job had run that did not.
    fn drop(&mut self) {
        if let Some(latch) = self.held_latch().cloned() {
            discard(self.function.take());
            fail_unstarted(&latch);
        }
    }
}

fn fail_unstarted(latch: &Latch) {
    let is_serving =
        Worker::try_current().is_some_and(|worker| worker.registry.shutdown.round() == 0);
    latch.fail(match is_serving {
        true => Box::new("a job of the scope could not start: no stack can be had"),
        false => TaskCancelled::payload(),
    });
    latch.count_down(1);
}
