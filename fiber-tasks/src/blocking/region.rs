//! Calls that change how the code inside them is interrupted.
//!
//! A task lists the regions that it has entered. One counts only while the running code is inside
//! it, which it is not while the generator that holds the region is suspended.

use std::cell::Cell;
use std::cmp::Reverse;
use std::mem::ManuallyDrop;
use std::time::Instant;

use fiber_context::__private::scheduling::depth_under;

use crate::scheduler::{self, new_stamp};
use crate::task::{Frame, Region, RegionKind, Task, TaskRef, fill, peek};

thread_local! {
    /// Holds the regions of code that is in no task, while there are any.
    static OUTSIDE_TASKS: ManuallyDrop<Cell<Option<TaskRef>>> =
        const { ManuallyDrop::new(Cell::new(None)) };
}

/// Calls `f`, whose socket calls fail with [`TimedOut`](std::io::ErrorKind::TimedOut) from
/// `deadline` on, even if they would not have to wait.
///
/// Nothing unwinds, so code that handles errors cleans up as it does after any other. It also works
/// with `panic = "abort"`, under C frames, and outside a task. It does not limit other waits, or
/// the tasks and jobs that `f` starts. Of nested deadlines, the earliest counts.
///
/// ```
/// # #[cfg(feature = "net")] {
/// use std::io::ErrorKind;
/// use std::time::Duration;
/// use fiber_tasks::{net::UdpSocket, now, run, with_deadline};
///
/// let silent = UdpSocket::bind("127.0.0.1:0")?;
/// let reply = run(|| with_deadline(now() + Duration::from_millis(5), || silent.recv(&mut [0; 8])));
/// assert_eq!(reply.unwrap_err().kind(), ErrorKind::TimedOut);
/// # }
/// # std::io::Result::Ok(())
/// ```
pub fn with_deadline<T>(deadline: Instant, f: impl FnOnce() -> T) -> T {
    inside(RegionKind::Deadline(deadline), f)
}

/// Calls `f`, which neither a cancellation nor a [`timeout`](crate::timeout) around it unwinds, and
/// which yields only where it blocks or asks to.
///
/// An interruption that comes meanwhile takes effect at the first call afterwards that blocks or
/// yields, so the result of `f` is never lost. A timeout inside `f` works, and so does
/// [`with_deadline`]: use one of them where `f` waits for a peer, as a shutdown waits for `f`.
///
/// ```
/// use std::time::Duration;
/// use fiber_tasks::{run, sleep, timeout, uninterrupted};
///
/// let commit = || (sleep(Duration::from_millis(5)), "committed").1;
/// assert_eq!(run(|| timeout(Duration::ZERO, || uninterrupted(commit))), Ok("committed"));
/// ```
pub fn uninterrupted<T>(f: impl FnOnce() -> T) -> T {
    inside(RegionKind::Uninterrupted, f)
}

/// Runs destructors that no unwind drives, or a wait for borrowers, as if an unwind did.
pub(crate) fn as_cleanup<T>(f: impl FnOnce() -> T) -> T {
    inside(RegionKind::Cleanup, f)
}

fn inside<T>(kind: RegionKind, f: impl FnOnce() -> T) -> T {
    let local = 0;
    let _entered = Entered::new(Frame::of(&local), kind);
    f()
}

/// Keeps a region in its task's list. It must be dropped before its frame ends.
pub(crate) struct Entered {
    task: TaskRef,
    stamp: crate::task::Stamp,
}

impl Entered {
    pub(crate) fn new(frame: Frame, kind: RegionKind) -> Self {
        let task = holder().unwrap_or_else(|| {
            let task = TaskRef::default();
            OUTSIDE_TASKS.with(|outside| fill(outside, Some(task.clone())));
            task
        });
        let stamp = new_stamp();
        task.extras().regions.borrow_mut().push(Region { stamp, frame, kind });
        Self { task, stamp }
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        let mut regions = self.task.extras().regions.borrow_mut();
        regions.iter().rposition(|region| region.stamp == self.stamp).map(|at| regions.remove(at));
        if regions.is_empty() && self.task.id.get() == 0 {
            OUTSIDE_TASKS.with(|outside| outside.take());
        }
    }
}

/// The running task, or what stands in for one.
#[inline]
fn holder() -> Option<TaskRef> {
    scheduler::get().current().or_else(|| OUTSIDE_TASKS.with(|outside| peek(outside)))
}

/// How far in `region` lies, if the running code is inside it. Each raw fiber counts its stacks anew,
/// so first comes whether the region is on the running fiber, and then the number of stacks.
#[allow(unsafe_code)]
fn depth(me: &Task, region: &Region) -> Option<(bool, usize)> {
    // SAFETY: an `Entered` takes its region off the list before the frame ends, and one that is
    // never dropped lies in a frame that never ends. The base lasts as long as the running task.
    let under = |base: Frame| unsafe { depth_under(region.frame.address(), base.address()) };
    let local = 0;
    match under(Frame::of(&local)) {
        Some(depth) => Some((true, depth)),
        // What stands in for a task has no base.
        None if me.id.get() == 0 => None,
        None => under(me.base.get()).map(|depth| (false, depth)),
    }
}

/// The regions around the running code of `me`, innermost first.
pub(super) fn around(me: &Task) -> impl Iterator<Item = Region> + use<> {
    let mut found = Vec::new();
    if let Some(extras) = me.extras_if_any() {
        let regions = extras.regions.borrow();
        found.extend(regions.iter().filter_map(|region| Some((depth(me, region)?, *region))));
    }
    found.sort_by_key(|(depth, region)| Reverse((*depth, region.stamp)));
    found.into_iter().map(|(_, region)| region)
}

pub(super) fn is_uninterrupted(me: &Task) -> bool {
    me.has_region(|kind| kind == RegionKind::Uninterrupted)
        && around(me).any(|region| region.kind == RegionKind::Uninterrupted)
}

/// Whether `me` may be in code that no interruption is to unwind.
pub(crate) fn may_be_shielded(me: &Task) -> bool {
    std::thread::panicking()
        || me.finishing.get()
        || me.has_region(|kind| matches!(kind, RegionKind::Uninterrupted | RegionKind::Cleanup))
}

/// The earliest deadline of [`with_deadline`] around the running code.
#[cfg(feature = "net")]
#[inline]
pub(crate) fn deadline() -> Option<Instant> {
    let me = holder()?;
    let regions = me.extras_if_any()?.regions.borrow();
    let deadline_of = |region: &Region| match region.kind {
        RegionKind::Deadline(deadline) => depth(&me, region).map(|_| deadline),
        _ => None,
    };
    regions.iter().filter_map(deadline_of).min()
}
