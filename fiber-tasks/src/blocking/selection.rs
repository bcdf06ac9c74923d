//! The one slow path: blocking a task until one of several things can be done.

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

/// One thing to do. It keeps its own result.
pub trait Branch {
    /// Does it, if that needs no wait.
    fn attempt(&mut self, context: &mut Context<'_>) -> bool;

    /// Whether another attempt would succeed, as far as no waker tells. It runs no user code.
    fn is_ready(&self) -> bool {
        false
    }

    /// Has the running task woken when it can be done. Returns false if the task must not block.
    fn register(&mut self) -> bool {
        true
    }

    /// Whether a wake-up may have been meant for it.
    fn is_woken(&self) -> bool {
        true
    }

    /// Undoes [`Self::register`]. Returns whether it has its result, as another task may have done it.
    fn unregister(&mut self) -> bool {
        false
    }

    /// When to attempt it again at the latest.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// Whether it has an error to give, for a task that is interrupted but cannot be unwound.
    fn can_fail(&self) -> bool {
        false
    }

    /// Makes that error its result.
    fn fail(&mut self) {}

    /// Whether it is attempted only after all others.
    fn is_last_resort(&self) -> bool {
        false
    }

    /// Whether a `select!` that has it may block a thread which runs no task.
    fn works_outside_tasks(&self) -> bool {
        false
    }

    /// Whether `attempt` must get the task's waker. Otherwise it may get one that does nothing.
    fn needs_waker(&self) -> bool {
        false
    }
}

/// A wait for one thing is the usual case, and has code of its own, without loops or indirect calls.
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

/// Why a wait ended with no branch done.
pub(crate) enum Interrupted {
    TimedOut,
    /// The caller must go on with this.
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

/// Blocks until exactly one of the branches that are `Some` has been done. The first of those that
/// are ready wins if `is_biased`, and otherwise a random one.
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

/// As [`choose`], in the order given.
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

/// Blocks until `branch` is done, which has just been attempted.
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

/// As [`block_on`], for a task that has run none of its own code since it last blocked.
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

    /// Goes on after an attempt has failed. When several things happen at once, they count in this
    /// order:
    ///
    /// 1. What was handed to the task, as that would otherwise be lost.
    /// 2. Its cancellation, as whatever else woke it may be the doing of a task cancelled with it.
    /// 3. One more attempt, as a reply may have come in time while the thread was held up.
    /// 4. A timeout around the wait, and then its own deadline.
    #[track_caller]
    pub(super) fn run(
        &mut self,
        reason: Reason,
        deadline: Option<Instant>,
    ) -> Result<(), Interrupted> {
        loop {
            // Each time, as a poll may suspend a generator, which another task then resumes.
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

    /// Enlists the branches, and blocks until there is a reason to attempt them again.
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
            // The shared lines keep their own references until they are left.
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

/// Makes this thread's choices follow from `seed`.
pub(crate) fn seed_choices(seed: u64) {
    RANDOM.set(seed);
}

/// A number below `limit`, by SplitMix64, whose streams differ even for neighbouring seeds.
pub(crate) fn random_below(limit: usize) -> usize {
    RANDOM.set(RANDOM.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
    let mix = |bits: u64, shift: u32, factor: u64| (bits ^ (bits >> shift)).wrapping_mul(factor);
    let bits = mix(mix(RANDOM.get(), 30, 0xbf58_476d_1ce4_e5b9), 27, 0x94d0_49bb_1331_11eb);
    (((bits >> 32) * limit as u64) >> 32) as usize
}

/// So that branches which are ready together win equally often.
fn shuffle<T>(items: &mut [T]) {
    (1..items.len()).rev().for_each(|last| items.swap(last, random_below(last + 1)));
}
