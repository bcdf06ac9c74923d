//! Decides whether a cancellation, or the end of a timeout, may unwind a task now.
//!
//! It may not while an unwind is running a destructor on the way, as that would abort. The records
//! of the scheduler and of the core say when that is so. They leave one case open, which
//! docs/cancellation.md describes: an unwind that begins or is caught while another is under way on
//! the same thread. Only then are the unwind tables asked.

use std::time::{Duration, Instant};
use std::{panic, thread};

use fiber_context::__private::scheduling::{MAX_UNWINDS, Path, forced_unwinds_to, raise};
use fiber_context::is_forced_unwind;

use super::{region, tables};
use crate::scheduler::{self, Deferral, current, note_panic, now};
use crate::task::body::Payload;
use crate::task::{Frame, RegionKind, Stamp, Task, TaskCancelled, abort};

/// How long an interruption waits in that open case if the tables cannot tell either. It cannot
/// wait for the other unwind to end, as a destructor of that one may be joining this task.
const GRACE: Duration = Duration::from_secs(1);

/// Whether the running code is to stop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Decision {
    Continue,
    /// Yes, but it cannot be unwound from here.
    Deferred,
    /// Yes: a timeout around it has run out.
    TimedOut(Interruption),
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

/// The right to unwind the running task as far as a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Interruption(pub(crate) Frame);

impl Interruption {
    /// Inlined, because each frame costs the unwinder two table look-ups.
    #[inline(always)]
    pub(crate) fn unwind(self) -> ! {
        panic::resume_unwind(self.begin())
    }

    #[cold]
    fn begin(self) -> Payload {
        if cfg!(panic = "abort") {
            abort(
                "a started task was cancelled or timed out, but panic = \"abort\" cannot unwind. \
                 Ask it to stop through a channel, and use `with_deadline` and the `_timeout` methods.",
            );
        }
        let me = current();
        // A timeout in a cancelled task's cleanup does not show it its cancellation.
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

/// As `resume_unwind`, for a payload that this crate has caught. The unwind is recorded again.
#[inline(always)]
pub(crate) fn rethrow(payload: Payload) -> ! {
    // The core keeps the record of a drop.
    if let Some(me) = scheduler::get().current().filter(|_| !is_forced_unwind(&payload)) {
        scheduler::get().note_throw(&me);
    }
    raise(payload)
}

/// The decision on `me`, which has run none of its own code since a switch or [`note_panic`].
#[inline(always)]
pub(crate) fn decision(me: &Task) -> Decision {
    if me.interrupted.get() { decide(me) } else { Decision::Continue }
}

/// The decision on the running task, if there is one.
pub(crate) fn current_decision() -> Decision {
    let me = scheduler::get().current().filter(|me| me.interrupted.get());
    me.map_or(Decision::Continue, |me| (note_panic(), decide(&me)).1)
}

/// Unwinds the running task if it has a cancellation that it has not seen. What it is about to
/// learn, such as the end of a channel, may be the doing of a task that was cancelled with it.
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

/// Goes outward through the regions around the running code. The outermost cause that may unwind wins.
#[cold]
fn decide(me: &Task) -> Decision {
    let now = now();
    let has_expired =
        |kind| matches!(kind, RegionKind::Timeout { deadline, .. } if deadline <= now);
    me.interrupted.set(me.cancelled.get() || me.has_region(has_expired));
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

/// Whether no unwind is running a destructor between here and `frame`. That was entered at
/// `stamp`, when `forced_unwinds` were under way on its stack.
fn may_unwind(me: &Task, frame: Frame, stamp: Stamp, forced_unwinds: usize) -> bool {
    let panics = &scheduler::get().panics;
    let defer = if !panics.has_run(me) {
        None
    } else if forced_unwinds_to(frame.address()) > forced_unwinds {
        Some(Deferral::Unwinding)
    } else if !panics.is_recorded(me, stamp) {
        // A panic of its own may have begun during the unwind that keeps the thread panicking.
        match tables::path_to(frame) {
            Path::Clear | Path::Caught => None,
            Path::Unknown if is_grace_over(me) => None,
            Path::Unknown | Path::Barred => Some(Deferral::Unwinding),
        }
    } else if panics.have_overlapped() {
        // It may have caught its unwind, while another keeps the thread panicking.
        match tables::path_to(frame) {
            Path::Clear => None,
            Path::Caught | Path::Unknown => Some(Deferral::PossiblyUnwinding),
            Path::Barred => Some(Deferral::Unwinding),
        }
    } else {
        Some(Deferral::Unwinding)
    };
    defer.map(|defer| panics.defer(me, defer)).is_none()
}

fn is_grace_over(me: &Task) -> bool {
    let (grace, epoch) = (&me.extras().grace, scheduler::get().panics.epoch());
    grace.update(|grace| grace.filter(|grace| grace.0 == epoch).or(Some((epoch, now() + GRACE))));
    end_of_grace(me).is_none()
}

/// When the decision on a task that is held may change, though nothing else happens.
pub(super) fn end_of_grace(me: &Task) -> Option<Instant> {
    let (_, end) = me.extras_if_any()?.grace.get()?;
    (thread::panicking() && now() < end).then_some(end)
}
