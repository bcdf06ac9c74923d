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
/// yields; the task goes on. If `f` returns, its result counts, however late. Timeouts nest, and
/// the tasks of a [`scope`](crate::scope) in `f` end with it.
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

// Inlined, its catch would hide a destructor from the tables, which are asked about unrecorded panics.
#[inline(never)]
#[track_caller]
fn call_until(deadline: Instant, f: &mut dyn FnMut()) {
    let me = current();
    // A panic that is under way is on record before the region begins.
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
    // The unwind has ended here, but this may be a destructor of an earlier one.
    me.unwinding_since.set(since);
    me.unwinding_to.set(to);
    // An outer timeout or a cancellation goes on.
    cancel::current_decision().unwind_if_due();
}
