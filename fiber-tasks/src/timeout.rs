//! A time limit around any blocking code.

use std::rc::Rc;
use std::thread;
use std::time::{Duration, Instant};

use fiber_context::__private::scheduling::forced_unwinds_to;

use crate::blocking::region::Entered;
use crate::blocking::{TimedOut, cancel, saturating_deadline};
use crate::scheduler::{current, has_passed, note_panic, reactor};
use crate::task::{Frame, RegionKind, TaskCancelled, catch_in_frame, out_of_line};

/// Calls `f` in this task, and [cancels](crate#cancellation) it if it takes longer than `duration`.
///
/// `f` unwinds from the call that it is blocked in, or else from the next one that blocks or
/// yields. The task itself goes on. If `f` returns, its result is returned, however late it is.
/// Timeouts nest, and the tasks of a [`scope`](crate::scope) in `f` end with it.
///
/// An unwind skips error handling. Around code that must see a failure to stay consistent, such as
/// a client with a pool of connections, use [`with_deadline`](crate::with_deadline).
///
/// ```
/// use std::time::Duration;
/// use fiber_tasks::{run, sync::channel, timeout};
///
/// let (sender, receiver) = channel(1);
/// let mut received = Vec::new();
/// let result = run(|| {
///     sender.send(1).unwrap();
///     timeout(Duration::from_millis(5), || received.extend(&receiver))
/// });
/// assert!(result.is_err() && received == [1]);
/// ```
///
/// # Errors
///
/// If `f` was unwound because its time was up.
///
/// # Panics
///
/// Outside a task, and if `f` does. Unwinds if the task is cancelled, or an outer timeout ends.
#[track_caller]
pub fn timeout<T>(duration: Duration, f: impl FnOnce() -> T) -> Result<T, TimedOut> {
    let (mut f, mut value) = (Some(f), None);
    call_until(saturating_deadline(duration), &mut || value = f.take().map(|f| f()));
    value.ok_or(TimedOut)
}

// If this were inlined into a destructor, its `catch_unwind` would hide that destructor in the
// unwind tables, which `blocking::cancel` may consult.
#[inline(never)]
#[track_caller]
fn call_until(deadline: Instant, f: &mut dyn FnMut()) {
    let me = current();
    // Record a panic that is already under way, so that it counts as older than the region.
    note_panic();
    let (unwinds, since, to) = (me.unwinds.get(), me.unwinding_since.get(), me.unwinding_to.get());
    let timer = reactor::with(|reactor| reactor.set_timer(deadline, Rc::clone(&me)));
    let mut entered = None;
    let enter = |frame: Frame| {
        let forced_unwinds =
            if thread::panicking() { forced_unwinds_to(frame.address()) } else { 0 };
        entered = Some(Entered::new(frame, RegionKind::Timeout { deadline, forced_unwinds }));
    };
    let result = catch_in_frame(enter, || out_of_line(f));
    drop(entered);
    reactor::if_any(|reactor| reactor.clear_timer(timer));
    if !me.cancelled.get() {
        me.unwinds.set(unwinds);
    }
    let Err(payload) = result else { return };
    if !payload.is::<TaskCancelled>() || !has_passed(Some(deadline)) {
        cancel::rethrow(payload);
    }
    // The timeout's unwind ends here. Restore the record of an earlier one, whose destructor may
    // have called `timeout`.
    me.unwinding_since.set(since);
    me.unwinding_to.set(to);
    // If an outer timeout has expired too, or the task is cancelled, go on unwinding.
    cancel::current_decision().unwind_if_due();
}
