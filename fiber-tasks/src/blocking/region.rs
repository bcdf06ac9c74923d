//! Regions: calls such as `timeout` and `uninterrupted`, which change how the code inside them is
//! interrupted.
//!
//! Each task has a list of the regions that it has entered. A region applies only while the running
//! code is inside it. So one that was entered in a generator does not apply while that generator is
//! suspended.

use std::cell::Cell;
use std::cmp::Reverse;
use std::mem::ManuallyDrop;
use std::time::Instant;

use fiber_context::__private::scheduling::depth_under;

use crate::scheduler::{self, new_stamp};
use crate::task::{Frame, Region, RegionKind, Task, TaskRef, fill, peek};

thread_local! {
    /// A placeholder task, with id zero, which holds the regions of code that runs in no task. It
    /// exists only while there are such regions.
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

/// Calls `f`, and shields it from the task's cancellation and from any [`timeout`](crate::timeout)
/// around it. `f` is also never made to yield: it gives up its turn only where it blocks or asks
/// to.
///
/// An interruption that comes meanwhile takes effect at the first call afterwards that blocks or
/// yields, so the result of `f` is never lost. A timeout inside `f` works, and so does
/// [`with_deadline`]. Use one of them where `f` waits for a peer, because a shutdown waits for `f`.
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

/// Calls `f` under the rules for a destructor during an unwind: see [`RegionKind::Cleanup`]. It is
/// for code that must finish, such as a scope's wait for its tasks and the drop of their results.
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
        let task = region_owner().unwrap_or_else(|| {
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

/// The task that holds the running code's regions: the running task, or else the placeholder.
#[inline]
fn region_owner() -> Option<TaskRef> {
    scheduler::get().current().or_else(|| OUTSIDE_TASKS.with(|outside| peek(outside)))
}

/// How deeply `region` is nested, as a key to sort by. `None` if the running code is not inside it.
///
/// Depth is counted in coroutine stacks, and each raw `Fiber` starts that count again. So the key
/// is first whether the region is on the running fiber, and then the number of stacks.
#[allow(unsafe_code)]
fn depth(me: &Task, region: &Region) -> Option<(bool, usize)> {
    // SAFETY: both frames are live and on this thread. An `Entered` takes its region off the list
    // before its frame ends, and one that is never dropped lies in a frame that never ends. `base`
    // is either this function's frame or the base of the running task, which lasts as long as that
    // task.
    let under = |base: Frame| unsafe { depth_under(region.frame.address(), base.address()) };
    let local = 0;
    match under(Frame::of(&local)) {
        Some(depth) => Some((true, depth)),
        // The placeholder task has no base frame.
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

/// Whether `me` may be in code that interruptions must not unwind. It is a quick test, and can give
/// false positives.
pub(crate) fn may_be_shielded(me: &Task) -> bool {
    std::thread::panicking()
        || me.finishing.get()
        || me.has_region(|kind| matches!(kind, RegionKind::Uninterrupted | RegionKind::Cleanup))
}

/// The earliest deadline of [`with_deadline`] around the running code.
#[cfg(feature = "net")]
#[inline]
pub(crate) fn deadline() -> Option<Instant> {
    let me = region_owner()?;
    let regions = me.extras_if_any()?.regions.borrow();
    let deadline_of = |region: &Region| match region.kind {
        RegionKind::Deadline(deadline) => depth(&me, region).map(|_| deadline),
        _ => None,
    };
    regions.iter().filter_map(deadline_of).min()
}
