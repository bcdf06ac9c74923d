//! A borrowing closure that stays in its owner's frame, and that another task may run. The owner's
//! steps are in `fork`.
//!
//! # Why this is sound
//!
//! A [`StackJob`] is *out* from when its address is in a list or a [`Claim`] until its owner has it
//! back. Others use it only while it is out, so all rests on this: **while a job is out, its frame
//! and all that its closure borrows stay alive.**
//!
//! 1. *One party runs it.* Only the owner's thread sees its list. That thread moves the address from
//!    there into a claim, from which one atomic exchange takes it. The owner competes in that.
//! 2. *The owner waits for the runner.* If it loses the claim, it waits for the latch, which the
//!    runner counts down after the closure and its captures are gone.
//! 3. *The owner cannot leave early.* While the job is out, the owner runs everything either under
//!    `catch_unwind` or under `abort_on_unwind`. The catch stops a panic, a cancellation, a
//!    `timeout`, and the forced unwind of a generator that is dropped while suspended in there.
//! 4. *An owner that never continues does no harm.* A forgotten fiber's stack stays mapped for good.
//!    Such a fiber is `'static`, or else belongs to a scope, which does not end before it has. And no
//!    thread of a pool exits, and destroys thread-locals, while another still runs tasks.
//!
//! So no step relies on a destructor being run, on joins ending in reverse order, or on a join
//! ending in the task, or even within the life of the pool, in which it began.
#![allow(unsafe_code)]

use std::cell::{Cell, UnsafeCell};
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::thread;

use super::latch::Latch;
use super::worker::catch_job;
use crate::blocking::region::as_cleanup;
use crate::scheduler;
use crate::task::body::discard;
use crate::task::{Task, TaskCancelled};

/// The start of every [`StackJob`]. Only the owner's thread touches its cells.
pub(super) struct Header {
    run: unsafe fn(NonNull<Header>, bool),
    /// The next older job in its list.
    pub(super) next: Cell<Option<NonNull<Header>>>,
    /// The owner's reference to the claim, once the job is published. The owner always takes it.
    claim: ManuallyDrop<Cell<Option<Arc<Claim>>>>,
}

#[repr(C)]
pub(super) struct StackJob<F, R> {
    header: Header,
    function: UnsafeCell<ManuallyDrop<F>>,
    /// Written by a runner other than the owner.
    result: UnsafeCell<MaybeUninit<thread::Result<R>>>,
}

impl<F: FnOnce() -> R + Send, R: Send> StackJob<F, R> {
    #[inline(always)]
    pub(super) fn new(function: F, next: Option<NonNull<Header>>) -> Self {
        let claim = ManuallyDrop::new(Cell::new(None));
        Self {
            header: Header { run: Self::run, next: Cell::new(next), claim },
            function: UnsafeCell::new(ManuallyDrop::new(function)),
            result: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    /// The pointer is good for the whole job.
    #[inline(always)]
    pub(super) fn address(&self) -> NonNull<Header> {
        NonNull::from(self).cast()
    }

    #[inline(always)]
    pub(super) fn next(&self) -> Option<NonNull<Header>> {
        self.header.next.get()
    }

    #[inline(always)]
    pub(super) fn is_published(&self) -> bool {
        // SAFETY: nothing else touches the cell while this reference lives.
        unsafe { &*self.header.claim.as_ptr() }.is_some()
    }

    /// # Safety
    ///
    /// The caller has won the job, from its list or its claim, and calls this once.
    #[inline(always)]
    pub(super) unsafe fn take_function(&self) -> F {
        // SAFETY: by the caller's promise, the function is there and nobody else uses it.
        unsafe { ManuallyDrop::take(&mut *self.function.get()) }
    }

    /// # Safety
    ///
    /// The owner has lost the claim and has seen the latch done, and calls this once.
    pub(super) unsafe fn take_result(&self) -> thread::Result<R> {
        // SAFETY: a `JobRef` that wins the claim writes the result before it counts the latch down.
        unsafe { (*self.result.get()).assume_init_read() }
    }

    /// Calls the function, or only drops it if the job `is_cancelled`.
    ///
    /// # Safety
    ///
    /// `address` is that of a `Self` that is out, and the caller has won its claim.
    unsafe fn run(address: NonNull<Header>, is_cancelled: bool) {
        // SAFETY: the job is alive while it is out. Its function and result belong to the winner,
        // and are `Send`.
        unsafe {
            let job = address.cast::<Self>().as_ref();
            let result = match job.take_function() {
                function if is_cancelled => (discard(function), Err(TaskCancelled::payload())).1,
                function => catch_job(function),
            };
            (*job.result.get()).write(result);
        }
    }
}

impl Header {
    pub(super) fn take_claim(&self) -> Option<Arc<Claim>> {
        self.claim.take()
    }
}

/// The right to run a published job. It is on the heap, so it may outlive the job in a queue.
pub(super) struct Claim {
    job: AtomicPtr<Header>,
    /// Done when the [`JobRef`] is gone, whether or not that has run the job.
    pub(super) latch: Latch,
}

impl Claim {
    /// Relaxed, as the claim itself came through a queue or through the job.
    pub(super) fn take(&self) -> Option<NonNull<Header>> {
        NonNull::new(self.job.swap(ptr::null_mut(), Relaxed))
    }
}

/// Runs a job, unless the owner has got it back by then.
pub(super) struct JobRef(pub(super) Arc<Claim>);

impl JobRef {
    /// Publishes a job. `latch` has one count.
    ///
    /// # Safety
    ///
    /// The job is out and in no list, this is its owner's thread, and it is published once.
    pub(super) unsafe fn new(job: NonNull<Header>, latch: Latch) -> Self {
        let claim = Arc::new(Claim { job: AtomicPtr::new(job.as_ptr()), latch });
        // SAFETY: the job is alive while it is out.
        unsafe { job.as_ref() }.claim.set(Some(Arc::clone(&claim)));
        Self(claim)
    }

    pub(super) fn latch(&self) -> &Latch {
        &self.0.latch
    }

    pub(super) fn is_claimed(&self) -> bool {
        self.0.job.load(Relaxed).is_null()
    }

    pub(super) fn run(self) {
        self.latch().run(|| self.claim_and_run(false));
    }

    fn claim_and_run(&self, is_cancelled: bool) {
        if let Some(job) = self.0.take() {
            // SAFETY: this has won the claim, so the job is out until `self` is dropped.
            unsafe { ((*job.as_ptr()).run)(job, is_cancelled) };
        }
    }
}

impl Drop for JobRef {
    /// A cancelled job drops its captures at once: a destructor in the first closure may be waiting
    /// for that, as for a channel to close. A job whose task got no stack is left for its owner to run.
    fn drop(&mut self) {
        let is_cancelled = |me: &Task| me.cancelled.get() || self.latch().is_cancelled();
        if !self.is_claimed() && scheduler::get().current_is(is_cancelled) {
            as_cleanup(|| self.claim_and_run(true));
        }
        self.0.latch.count_down(1);
    }
}
