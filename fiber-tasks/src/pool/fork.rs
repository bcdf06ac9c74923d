//! `join`, and the two calls like it: put a closure where another task can find it, run the other
//! one, and get the first back before the frame ends.
//!
//! The top of `stack_job` defines *out*, and has the argument for the `unsafe` here.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::num::NonZero;
use std::panic::{self, AssertUnwindSafe, Location};
use std::ptr::NonNull;
use std::thread;

use fiber_context::stack::locate;

use super::latch::{CANNOT_WAIT, Latch};
use super::pending::{self, Head, Pending, heartbeat};
use super::registry::Registry;
use super::stack_job::{Claim, Header, JobRef, StackJob};
use super::worker::Worker;
use crate::blocking::cancel::{Interruption, rethrow};
use crate::scheduler;
use crate::task::body::{Payload, discard};
use crate::task::{Frame, TaskCancelled, abort_on_unwind};

/// Runs `a`, and then `b` unless another task has.
#[inline(always)]
#[track_caller]
pub(super) fn join<A, B: Send>(a: impl FnOnce() -> A, b: impl FnOnce() -> B + Send) -> (A, B) {
    #[cold]
    #[inline(never)]
    #[track_caller]
    fn slow_path<A, B: Send>(a: impl FnOnce() -> A, b: impl FnOnce() -> B + Send) -> (A, B) {
        heartbeat();
        let a = |_: &_| {
            Worker::current().offer_if_wanted();
            a()
        };
        fork(|pending| &pending.joins, a, b)
    }
    if pending::get().tick() { slow_path(a, b) } else { fork(|pending| &pending.joins, |_| a(), b) }
}

/// Folds `step` over consecutive indices, then calls `rest` with the first index that is left.
///
/// `block` gives the number of indices to do next, or `None` to stop. If a `step` blocks its task,
/// the fold ends after it, and `rest` may start meanwhile. No index goes to both.
///
/// Where the compiler can see that `step` never blocks, the bookkeeping leaves the inner loop.
#[inline(always)]
#[track_caller]
pub(super) fn fold_then<A, B: Send>(
    (first, initial): (usize, A),
    block: impl Fn(usize) -> Option<NonZero<usize>>,
    step: impl Fn(A, usize) -> A,
    rest: impl FnOnce(usize) -> B + Send,
) -> (A, B) {
    struct Cursor<T>(Cell<T>);

    // SAFETY: `rest` reads it only after it has been published, or after the fold. The fold writes
    // it only before it has been published, which happens on the fold's own thread.
    unsafe impl<T: Send> Sync for Cursor<T> {}

    // The next index is `base + offset`. Each step writes only `offset`, a `u16`: the compiler knows
    // that no wider load can alias it, and so can still hoist the step's own loads.
    let (base, offset) = (&Cursor(Cell::new(first)), &Cursor(Cell::new(0_u16)));
    let fold = |job: &StackJob<_, _>| {
        let was_taken = || job.is_published();
        let (mut start, mut folded) = (first, initial);
        while !was_taken()
            && let Some(length) = block(start)
        {
            let length = trim_block(start, length.get());
            base.0.set(start);
            // The first step is peeled, so that the loop can reuse the values that it has loaded.
            offset.0.set(1);
            folded = step(folded, start);
            for done in 1..length {
                if was_taken() {
                    return folded;
                }
                offset.0.set(done as u16 + 1);
                folded = step(folded, start + done);
            }
            start += length;
            if pending::get().tick() {
                heartbeat();
            }
        }
        folded
    };
    let next =
        |base: &Cursor<usize>, offset: &Cursor<u16>| base.0.get() + usize::from(offset.0.get());
    heartbeat();
    fork(|pending| &pending.loops, fold, move || rest(next(base, offset)))
}

/// Shortens a block to fit a `u16`, and so that the next long one starts one index before a multiple
/// of 16. The vectorised loop after its peeled step is then aligned. Never returns zero.
#[inline(always)]
fn trim_block(start: usize, length: usize) -> usize {
    const ROUND: usize = 16;
    match (length, !start % ROUND) {
        (..1024, _) => length,
        (_, 0) => (length - length % ROUND).min(1 << 15),
        (_, gap) => gap,
    }
}

/// The caller has had a heartbeat in this turn. That makes the worker publish the list if the task
/// blocks.
// Unoptimised code keeps room for every inlined copy, and a deep recursion would run out of stack.
#[cfg_attr(not(debug_assertions), inline(always))]
fn fork<A, F, B>(
    list: impl Fn(&Pending) -> &Head,
    a: impl FnOnce(&StackJob<F, B>) -> A,
    b: F,
) -> (A, B)
where
    F: FnOnce() -> B + Send,
    B: Send,
{
    let job = StackJob::new(b, list(pending::get()).get());
    list(pending::get()).set(Some(job.address()));
    let a = panic::catch_unwind(AssertUnwindSafe(|| a(&job)));
    let head = list(pending::get());
    let is_newest = head.get() == Some(job.address());
    if is_newest {
        head.set(job.next());
    }
    match a {
        // SAFETY: this has taken the job out of its list.
        Ok(a) if is_newest => (a, unsafe { job.take_function() }()),
        // SAFETY: the job went into a list, and `is_newest` says whether this has taken it out.
        a => unsafe { finish(a, &job, is_newest) },
    }
}

/// How an owner got its job back.
enum Back {
    Unstarted,
    /// Another task has run it. The wait for that may have been interrupted.
    Finished(Option<Interruption>),
}

/// The end of a fork whose first closure has unwound, or whose second was published.
///
/// # Safety
///
/// The caller has taken `job` out of its list if `is_back`, and otherwise it is out.
#[cold]
#[inline(never)]
unsafe fn finish<A, F, B>(a: thread::Result<A>, job: &StackJob<F, B>, is_back: bool) -> (A, B)
where
    F: FnOnce() -> B + Send,
    B: Send,
{
    // SAFETY: as the caller promises.
    let take_back = || unsafe { take_back(job.address(), a.as_ref().err()) };
    let back = if is_back { Back::Unstarted } else { abort_on_unwind(CANNOT_WAIT, take_back) };
    let Back::Finished(interruption) = back else {
        // SAFETY: this has won the job.
        let b = unsafe { job.take_function() };
        return (a.unwrap_or_else(|payload| rethrow(payload)), b());
    };
    // SAFETY: `take_back` has lost the claim, and has waited for the latch.
    match (a, interruption, unsafe { job.take_result() }) {
        (Ok(a), None, Ok(b)) => (a, b),
        (Ok(_a), None, Err(payload)) => rethrow(payload),
        // The owner's unwind wins: `b` may have failed only because the owner cancelled it.
        (Ok(_a), Some(interruption), b) => {
            let _b = b.map_err(discard);
            interruption.unwind()
        }
        (Err(payload), _, b) => {
            let _b = b.map_err(discard);
            rethrow(payload)
        }
    }
}

/// Takes a job back from the queues, or else waits for the task that runs it.
///
/// # Safety
///
/// The caller owns `job`, which is out. `unwind` is what its first closure has thrown.
unsafe fn take_back(job: NonNull<Header>, unwind: Option<&Payload>) -> Back {
    let worker = Worker::try_current();
    // SAFETY: the job is in the caller's frame.
    let take_claim = || unsafe { job.as_ref() }.take_claim();
    let claim = take_claim().or_else(|| (worker.as_ref()?.publish_all(), take_claim()).1);
    let claim = claim.expect("a worker publishes its lists before it stops");
    worker.iter().for_each(|worker| {
        _ = worker.forks.published.borrow_mut().remove(&job.as_ptr().cast_const().cast())
    });
    if claim.take().is_some() {
        worker.iter().for_each(|worker| worker.note_taken_back());
        return Back::Unstarted;
    }
    let interruption = if unwind.is_none() { claim.latch.wait().err() } else { None };
    let target = match unwind {
        Some(payload) if payload.is::<TaskCancelled>() => {
            scheduler::get().map_current(|me| me.unwinding_to.take()).flatten()
        }
        _ => interruption.map(|interruption| interruption.0),
    };
    if let Some((worker, target)) = worker.zip(target) {
        cancel_outer_joins(&worker, job, target);
    }
    cancel_and_wait(&claim);
    Back::Finished(interruption)
}

fn cancel_and_wait(claim: &Claim) {
    if !claim.latch.is_done() {
        claim.latch.cancel();
        claim.latch.wait_uncancellable();
    }
}

/// Cancels the stolen work of every join between `job` and `target`, where the unwind will be caught.
/// If each were cancelled only when the unwind reached it, the outer ones would go on forking.
fn cancel_outer_joins(worker: &Worker, job: NonNull<Header>, target: Frame) {
    let frames = job.as_ptr().cast_const().cast()..target.address();
    if !frames.is_empty()
        && locate(frames.start).is_some_and(|stack| locate(frames.end) == Some(stack))
    {
        worker.forks.published.borrow().range(frames).for_each(|(_, claim)| claim.latch.cancel());
    }
}

/// Runs `f` in a pool that this thread is not part of.
#[track_caller]
pub(super) fn install<R: Send>(registry: &Registry, f: impl FnOnce() -> R + Send) -> R {
    let (job, latch) = (StackJob::new(f, None), Latch::new(1, 0, Location::caller()));
    let (has_run, interruption) = abort_on_unwind(CANNOT_WAIT, || {
        // SAFETY: this is the job's owner, and has it back before the closure ends.
        let (job_ref, claim) =
            unsafe { (JobRef::new(job.address(), latch), job.address().as_ref().take_claim()) };
        let claim = claim.expect("the job is published");
        registry.inject(Box::new(job_ref));
        let interruption = claim.latch.wait().err();
        (claim.take().is_none().then(|| cancel_and_wait(&claim)).is_some(), interruption)
    });
    if !has_run {
        // SAFETY: this has won the claim.
        let _f = unsafe { job.take_function() };
        match interruption {
            Some(interruption) => interruption.unwind(),
            None => panic!("`install` could not start its closure: no stack can be had"),
        }
    }
    // SAFETY: this has lost the claim, and has waited for the latch.
    match (unsafe { job.take_result() }, interruption) {
        (result, Some(interruption)) => {
            let _result = result.map_err(discard);
            interruption.unwind()
        }
        (result, None) => result.unwrap_or_else(|payload| rethrow(payload)),
    }
}
