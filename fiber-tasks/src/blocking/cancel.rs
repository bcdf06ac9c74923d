//! Decides whether an *interruption*, which is a cancellation or an expired timeout, may unwind a
//! task now.
//!
//! It may not while the task is in a destructor that another unwind is running, because unwinding
//! out of such a destructor aborts the process. `scheduler::panics` and `fiber_context` record
//! which stacks are unwinding, and that usually answers the question. Their records miss an unwind
//! that begins, or is caught, while another is under way on the same thread (see "Two unwinds at once"
//! in docs/cancellation.md). Only then are the unwind tables consulted.

use std::time::{Duration, Instant};
use std::{panic, thread};

use fiber_context::__private::scheduling::{MAX_UNWINDS, Path, forced_unwinds_to, raise};
use fiber_context::is_forced_unwind;

use super::{region, tables};
use crate::scheduler::{self, Deferral, current, note_panic, now};
use crate::task::body::Payload;
use crate::task::{Frame, RegionKind, Stamp, Task, TaskCancelled, abort};

/// How long to delay interrupting a task that may be inside such a destructor, when neither the
/// records nor the unwind tables can tell. The delay needs a limit: the other unwind may never end,
/// as one of its destructors may be joining this task.
const GRACE: Duration = Duration::from_secs(1);

/// Whether the running code has to stop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Decision {
    Continue,
    /// It is interrupted, but cannot be unwound from here.
    Deferred,
    /// A timeout around it has expired.
    TimedOut(Interruption),
    /// Its task is cancelled.
    Cancelled(Interruption),
}

impl Decision {
    #[inline(always)]
    pub(crate) fn interruption(self) -> Option<Interruption> {
        match self {
            Self::Continue | Self::Deferred => None,
            Self::TimedOut(interruption) | Self::Cancelled(interruption) => Some(interruption),
        }
    }

    #[inline(always)]
    pub(crate) fn unwind_if_due(self) {
        if let Some(interruption) = self.interruption() {
            interruption.unwind();
        }
    }
}

/// Permission to unwind the running task as far as this frame, which catches the unwind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Interruption(pub(crate) Frame);

impl Interruption {
    /// Inlined, because each frame costs the unwinder two table look-ups.
    #[inline(always)]
    pub(crate) fn unwind(self) -> ! {
        panic::resume_unwind(self.begin())
    }

    /// Records the unwind that is about to begin, and returns its payload.
    #[cold]
    fn begin(self) -> Payload {
        if cfg!(panic = "abort") {
            abort(
                "a started task was cancelled or timed out, but panic = \"abort\" cannot unwind. \
                 Ask it to stop through a channel, and use `with_deadline` and the `_timeout` methods.",
            );
        }
        let me = current();
        // In a cancelled task, only unwinds for the cancellation itself are counted. `unwinds` must
        // stay zero until the task has seen that, even if a timeout in its cleanup expires first.
        let counts = !me.cancelled.get() || self.0 == me.base.get();
        if counts && me.unwinds.replace(me.unwinds.get() + 1) == MAX_UNWINDS {
            abort(
                "a cancelled task keeps catching its cancellation. Pass on a payload for which \
                 `is_cancellation` holds.",
            );
        }
        me.extras_if_any().inspect(|extras| extras.grace.set(None));
        me.unwinding_to.set(Some(self.0));
        scheduler::get().note_throw(&me);
        TaskCancelled::payload()
    }
}

/// As `resume_unwind`, for a payload that this crate has caught. Records that the task is unwinding
/// again.
#[inline(always)]
pub(crate) fn rethrow(payload: Payload) -> ! {
    // `fiber_context` keeps its own record of the unwind that drops a coroutine.
    if let Some(me) = scheduler::get().current().filter(|_| !is_forced_unwind(&payload)) {
        scheduler::get().note_throw(&me);
    }
    raise(payload)
}

/// Decides for `me`, the running task. It must have run no user code since its last switch or
/// [`note_panic`], or a new panic could be missing from the records.
#[inline(always)]
pub(crate) fn decision(me: &Task) -> Decision {
    if me.interrupted.get() { decide(me) } else { Decision::Continue }
}

/// Decides for the running task, if there is one. This may be called at any time.
pub(crate) fn current_decision() -> Decision {
    let me = scheduler::get().current().filter(|me| me.interrupted.get());
    me.map_or(Decision::Continue, |me| (note_panic(), decide(&me)).1)
}

/// Unwinds the running task if it is cancelled and has not yet been unwound for that.
///
/// Call this before reporting something like a closed channel. That may have been caused by a task
/// that was cancelled at the same time, and this task should not take it for an error.
#[inline(always)]
pub(crate) fn unwind_if_newly_cancelled() {
    #[cold]
    fn cancelled() {
        if let Decision::Cancelled(interruption) = current_decision() {
            interruption.unwind();
        }
    }
    scheduler::get().check_shutdown();
    if cfg!(panic = "unwind")
        && scheduler::get().current_is(|me| me.cancelled.get() && me.unwinds.get() == 0)
    {
        cancelled();
    }
}

/// Walks outward through the regions around the running code, and ends with the task's
/// cancellation. Of the interruptions that may unwind, the outermost wins.
#[cold]
fn decide(me: &Task) -> Decision {
    let now = now();
    let has_expired =
        |kind| matches!(kind, RegionKind::Timeout { deadline, .. } if deadline <= now);
    me.interrupted.set(me.cancelled.get() || me.has_region(has_expired));
    // `is_barred`: no unwind may get past the part of the stack that has been walked.
    let (mut decision, mut is_barred) = (Decision::Continue, false);
    for region in region::around(me) {
        match region.kind {
            RegionKind::Uninterrupted => return decision,
            RegionKind::Cleanup => is_barred = true,
            RegionKind::Timeout { forced_unwinds, .. } if has_expired(region.kind) => {
                is_barred =
                    is_barred || !may_unwind(me, region.frame, region.stamp, forced_unwinds);
                decision = match decision {
                    _ if !is_barred => Decision::TimedOut(Interruption(region.frame)),
                    Decision::Continue => Decision::Deferred,
                    inner => inner,
                };
            }
            RegionKind::Timeout { .. } | RegionKind::Deadline(_) => {}
        }
    }
    match decision {
        _ if !me.cancelled.get() => decision,
        _ if !is_barred && !me.finishing.get() && may_unwind(me, me.base.get(), 0, 0) => {
            Decision::Cancelled(Interruption(me.base.get()))
        }
        Decision::Continue => Decision::Deferred,
        inner => inner,
    }
}

/// Whether the running code can be unwound as far as `frame`, which it can unless a destructor in
/// between is being run by another unwind. If it cannot, `me` is woken when the panic epoch ends.
///
/// `frame` was entered at `stamp`, with `forced_unwinds` coroutine drops under way. Those, and
/// older unwinds, are outside `frame` and do not matter.
fn may_unwind(me: &Task, frame: Frame, stamp: Stamp, forced_unwinds: usize) -> bool {
    let panics = &scheduler::get().panics;
    let deferral = if !panics.has_run(me) {
        None
    } else if forced_unwinds_to(frame.address()) > forced_unwinds {
        Some(Deferral::Unwinding)
    } else if !panics.is_recorded(me, stamp) {
        // No unwind of this task is on record. But it may have panicked unnoticed, while another
        // task's unwind kept the thread panicking.
        match tables::path_to(frame) {
            Path::Clear | Path::Caught => None,
            Path::Unknown if is_grace_over(me) => None,
            Path::Unknown | Path::Barred => Some(Deferral::Unwinding),
        }
    } else if panics.have_overlapped() {
        // It has an unwind on record, but may have caught that unnoticed, while another task's
        // unwind kept the thread panicking.
        match tables::path_to(frame) {
            Path::Clear => None,
            Path::Caught | Path::Unknown => Some(Deferral::PossiblyUnwinding),
            Path::Barred => Some(Deferral::Unwinding),
        }
    } else {
        Some(Deferral::Unwinding)
    };
    deferral.map(|deferral| panics.defer(me, deferral)).is_none()
}

/// Starts the task's [`GRACE`] period, once in each panic epoch. Returns whether it has ended.
fn is_grace_over(me: &Task) -> bool {
    let (grace, epoch) = (&me.extras().grace, scheduler::get().panics.epoch());
    grace.update(|grace| grace.filter(|grace| grace.0 == epoch).or(Some((epoch, now() + GRACE))));
    end_of_grace(me).is_none()
}

/// When the task's [`GRACE`] period ends, if one is running. A blocked task must wake then, to
/// decide again.
pub(super) fn end_of_grace(me: &Task) -> Option<Instant> {
    let (_, end) = me.extras_if_any()?.grace.get()?;
    (thread::panicking() && now() < end).then_some(end)
}
