//! The loop in which every wait blocks, be it for one thing or for the first of several.
//!
//! Each thing to wait for is a [`Branch`]. [`Selection::run`] registers the branches, blocks,
//! unregisters them and attempts them again, until one has completed, the deadline has passed or
//! the task is interrupted.

use std::cell::Cell;
use std::iter;
use std::rc::Rc;
use std::task::{Context, Waker};
use std::time::Instant;

use super::cancel::{self, Decision, Interruption};
use super::future::WakerLease;
use super::{TimedOut, consume_budget};
use crate::scheduler::{block, current, has_passed, note_panic, reactor, yield_turn};
use crate::task::{Reason, TaskRef};

/// One operation that a task can wait for, such as a branch of `select!`. It stores its own result.
pub trait Branch {
    /// Tries the operation without blocking. Returns whether it has completed.
    fn attempt(&mut self, context: &mut Context<'_>) -> bool;

    /// Whether another attempt would succeed now. It must run no user code.
    ///
    /// A future that is polled after this branch's attempt can make the branch ready before it has
    /// registered. A branch that would get no wake-up for that must implement this.
    fn is_ready(&self) -> bool {
        false
    }

    /// Arranges for the running task to be woken when the operation can complete. Returns false if
    /// the task must not block, but attempt again.
    fn register(&mut self) -> bool {
        true
    }

    /// Whether the wake-up that the task has just had may be for this branch. If it is for none,
    /// the task blocks again without unregistering.
    fn is_woken(&self) -> bool {
        true
    }

    /// Undoes [`Self::register`], and is called even if that was not. Returns whether another task
    /// has completed the operation meanwhile.
    fn unregister(&mut self) -> bool {
        false
    }

    /// When to attempt it again, even without a wake-up.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// Whether it can complete with an error, for a task that is interrupted but cannot be unwound.
    fn can_fail(&self) -> bool {
        false
    }

    /// Completes it with that error.
    fn fail(&mut self) {}

    /// Whether it is attempted only after all others.
    fn is_last_resort(&self) -> bool {
        false
    }

    /// Whether a `select!` with this branch may be used outside a task, where it blocks the thread.
    fn works_outside_tasks(&self) -> bool {
        false
    }

    /// Whether `attempt` must get the task's waker. Otherwise it may get one that does nothing.
    fn needs_waker(&self) -> bool {
        false
    }
}

/// The branches of one wait. It is a trait so that the usual case, a single branch, compiles to
/// code of its own without loops.
pub(super) trait Branches {
    type Each: Branch + ?Sized;

    fn each(&mut self) -> impl Iterator<Item = &mut Self::Each>;
}

impl<B: Branch + ?Sized> Branches for [&mut B; 1] {
    type Each = B;

    #[inline(always)]
    fn each(&mut self) -> impl Iterator<Item = &mut B> {
        iter::once(&mut *self[0])
    }
}

impl<'a> Branches for &mut [Option<&mut (dyn Branch + 'a)>] {
    type Each = dyn Branch + 'a;

    fn each(&mut self) -> impl Iterator<Item = &mut Self::Each> {
        self.iter_mut().flatten().map(|branch| &mut **branch)
    }
}

/// Why a wait ended before any branch had completed.
pub(crate) enum Interrupted {
    TimedOut,
    /// The task is interrupted. The caller must start this unwind, after its own cleanup.
    Unwind(Interruption),
}

impl Interrupted {
    #[inline(always)]
    pub(crate) fn unwind_or_time_out(self) -> TimedOut {
        match self {
            Self::TimedOut => TimedOut,
            Self::Unwind(interruption) => interruption.unwind(),
        }
    }
}

/// Blocks until exactly one of the branches that are `Some` has completed. If several are ready,
/// the first wins if `is_biased`, and otherwise a random one.
#[track_caller]
pub(crate) fn choose(branches: &mut [Option<&mut dyn Branch>], is_biased: bool) {
    consume_budget();
    cancel::unwind_if_newly_cancelled();
    if !is_biased {
        shuffle(branches);
    }
    branches.sort_by_key(|branch| branch.as_ref().is_some_and(|branch| branch.is_last_resort()));
    _ = block_on_any(branches, Reason::Select, None);
}

/// Blocks until exactly one of the branches that are `Some` has completed, or `deadline` has
/// passed. They are attempted in the order given.
#[track_caller]
pub(crate) fn block_on_any(
    branches: &mut [Option<&mut dyn Branch>],
    reason: Reason,
    deadline: Option<Instant>,
) -> Result<(), TimedOut> {
    let mut selection = Selection::new(branches, WakerLease::default());
    if selection.attempt() {
        return Ok(());
    }
    note_panic();
    selection.run(reason, deadline).map_err(Interrupted::unwind_or_time_out)
}

/// Blocks until `branch` has completed, or `deadline` has passed. The caller must just have
/// attempted it.
#[inline(always)]
#[track_caller]
pub(crate) fn block_on(
    branch: &mut dyn Branch,
    reason: Reason,
    deadline: Option<Instant>,
) -> Result<(), TimedOut> {
    note_panic();
    keep_blocking(branch, reason, deadline)
}

/// As [`block_on`], for a task that has run no user code since its last switch or [`note_panic`].
#[inline(always)]
#[track_caller]
pub(crate) fn keep_blocking(
    branch: &mut dyn Branch,
    reason: Reason,
    deadline: Option<Instant>,
) -> Result<(), TimedOut> {
    let result = Selection::new([branch], WakerLease::default()).run(reason, deadline);
    result.map_err(Interrupted::unwind_or_time_out)
}

/// As [`block_on`], but leaves the unwinding to the caller.
#[track_caller]
pub(crate) fn try_block_on(
    branch: &mut dyn Branch,
    reason: Reason,
    deadline: Option<Instant>,
) -> Result<(), Interrupted> {
    note_panic();
    Selection::new([branch], WakerLease::default()).run(reason, deadline)
}

/// One wait for a set of branches.
pub(super) struct Selection<B> {
    branches: B,
    needs_waker: bool,
    waker: WakerLease,
}

impl<B: Branches> Selection<B> {
    #[inline]
    pub(super) fn new(mut branches: B, waker: WakerLease) -> Self {
        let needs_waker = branches.each().any(|branch| branch.needs_waker());
        Self { branches, needs_waker, waker }
    }

    #[inline(always)]
    fn each(&mut self) -> impl Iterator<Item = &mut B::Each> {
        self.branches.each()
    }

    /// Attempts the branches in order, until one completes. Returns whether one has.
    #[track_caller]
    pub(super) fn attempt(&mut self) -> bool {
        let mut attempt =
            |context: &mut Context<'_>| self.branches.each().any(|branch| branch.attempt(context));
        if !self.needs_waker {
            return attempt(&mut Context::from_waker(Waker::noop()));
        }
        let is_done = self.waker.poll(attempt);
        note_panic();
        is_done
    }

    /// Blocks until a branch has completed. The caller must just have attempted them all. When
    /// several things happen at once, they take precedence in this order:
    ///
    /// 1. A value or lock that was handed to the task, because it would otherwise be lost.
    /// 2. The task's cancellation, because whatever else woke it may have been caused by a task
    ///    that was cancelled at the same time.
    /// 3. One more attempt, because a reply may have come in time while the thread was busy.
    /// 4. A `timeout` around the wait, and then the wait's own deadline.
    #[track_caller]
    pub(super) fn run(
        &mut self,
        reason: Reason,
        deadline: Option<Instant>,
    ) -> Result<(), Interrupted> {
        loop {
            // The task is looked up each time: a poll may suspend the generator that this runs in,
            // and another task may resume it.
            let decision = self.sleep(&current(), reason, deadline);
            if self.each().fold(false, |is_done, branch| branch.unregister() | is_done) {
                return Ok(());
            }
            if let Decision::Cancelled(interruption) = decision {
                return Err(Interrupted::Unwind(interruption));
            }
            let is_late = has_passed(deadline);
            if self.attempt() {
                return Ok(());
            }
            if decision != Decision::Continue {
                let decision = self.decision(&current());
                if let Some(interruption) = decision.interruption() {
                    return Err(Interrupted::Unwind(interruption));
                }
                if let Some(branch) =
                    self.each().find(|each| decision == Decision::Deferred && each.can_fail())
                {
                    branch.fail();
                    return Ok(());
                }
            }
            if is_late {
                return Err(Interrupted::TimedOut);
            }
        }
    }

    /// As [`cancel::decision`]. But where an unwind would abort, a branch that can fail does that
    /// instead.
    #[inline]
    fn decision(&mut self, me: &TaskRef) -> Decision {
        match cancel::decision(me) {
            Decision::Continue => Decision::Continue,
            _ if cfg!(panic = "abort") && self.each().any(|each| each.can_fail()) => {
                Decision::Deferred
            }
            decision => decision,
        }
    }

    /// Registers the branches, and blocks until there is a reason to attempt them again.
    #[inline]
    fn sleep(&mut self, me: &TaskRef, reason: Reason, deadline: Option<Instant>) -> Decision {
        let has_future = self.needs_waker;
        // A future's poll may have woken itself, or changed a channel that was tried before it.
        let may_block = (!has_future
            || !self.each().any(|branch| branch.is_ready()) && self.waker.arm(me))
            && {
                me.notified.set(false);
                self.each().all(|branch| branch.register())
            };
        let deadline = self.each().filter_map(|branch| branch.deadline()).chain(deadline).min();
        let mut is_woken = false;
        let decision = loop {
            let decision = self.decision(me);
            let (is_over, latest) = match decision {
                Decision::Continue => (false, None),
                Decision::Deferred => {
                    (self.each().any(|each| each.can_fail()), cancel::end_of_grace(me))
                }
                Decision::TimedOut(_) | Decision::Cancelled(_) => (true, None),
            };
            if is_woken || is_over || has_passed(deadline) {
                break decision;
            }
            if may_block {
                block_until(me, reason, deadline.into_iter().chain(latest).min());
            } else {
                yield_turn();
            }
            is_woken = !may_block
                || has_future && me.armed.get() == 0
                || self.each().any(|branch| branch.is_woken());
        };
        if has_future {
            self.waker.disarm(me);
            // The next wait needs a new flag. Shared channels keep their references to this one
            // until the branches have unregistered.
            me.selected.take();
        }
        decision
    }
}

#[inline(always)]
fn block_until(me: &TaskRef, reason: Reason, deadline: Option<Instant>) {
    let timer = deadline
        .map(|deadline| reactor::with(|reactor| reactor.set_timer(deadline, Rc::clone(me))));
    block(me, reason);
    if let Some(timer) = timer {
        reactor::with(|reactor| reactor.clear_timer(timer));
    }
}

thread_local!(static RANDOM: Cell<u64> = const { Cell::new(0) });

/// Seeds this thread's random numbers, for a simulation.
pub(crate) fn seed_random(seed: u64) {
    RANDOM.set(seed);
}

/// A number below `limit`, by SplitMix64, whose streams differ even for neighbouring seeds.
pub(crate) fn random_below(limit: usize) -> usize {
    RANDOM.set(RANDOM.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
    let mix = |bits: u64, shift: u32, factor: u64| (bits ^ (bits >> shift)).wrapping_mul(factor);
    let bits = mix(mix(RANDOM.get(), 30, 0xbf58_476d_1ce4_e5b9), 27, 0x94d0_49bb_1331_11eb);
    (((bits >> 32) * limit as u64) >> 32) as usize
}

/// Fisher-Yates, so that branches which are ready together win equally often.
fn shuffle<T>(items: &mut [T]) {
    (1..items.len()).rev().for_each(|last| items.swap(last, random_below(last + 1)));
}
