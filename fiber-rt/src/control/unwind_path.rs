//! Reads from the unwind tables whether an unwind from here could reach a given frame.
//!
//! During an unwind, destructors are called from landing pads, and the tables mark those calls as
//! ones that must not unwind. The mark can be missing in two ways: a `catch_unwind` that is inlined
//! there replaces it with its own, and a switch is not a call and has none.

use std::ptr;

use crate::allocation::locate;
use crate::machine::Link;
use crate::system::thread;
use crate::system::unwinder::{self, Barrier, Frame};

/// What an unwind would meet on its way to a frame, from the best case to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Path {
    /// No unwind is running a destructor on the way.
    Clear,
    /// A `catch_unwind`, which may hide such a destructor.
    Caught,
    /// A switch, or tables that cannot be read.
    Unknown,
    /// Such a destructor, or an `extern "C"` function.
    Barred,
}

impl Path {
    fn through(frame: &Frame, is_in_switch: bool) -> Self {
        match frame.barrier {
            // With MSVC a barrier is a frame of its own, which nothing hides.
            _ if is_in_switch && !cfg!(target_env = "msvc") => Self::Unknown,
            Some(Barrier::Abort) => Self::Barred,
            Some(Barrier::Unreadable) => Self::Unknown,
            Some(Barrier::Catch) => Self::Caught,
            None => Self::Clear,
        }
    }
}

/// The way from here to the base of the coroutine of `link`.
#[cold]
pub(crate) fn path_to_resumer(link: &Link) -> Path {
    if !link.has_resumer() {
        return Path::Unknown;
    }
    let stack_of = |address| locate(address).map(|stack| stack.header);
    let own = stack_of(ptr::from_ref(link).addr() - 1);
    // SAFETY: it has a resumer.
    let resumer = stack_of(unsafe { link.resumer() }.address());
    let (mut entered, mut previous, mut path) = (false, None, Path::Clear);
    let found = unwinder::walk(|frame| {
        let stack = stack_of(frame.address);
        // The way may also leave the coroutine's stack for the caller of `on_resumer_stack`.
        if entered && stack == resumer {
            return Some(path);
        }
        entered |= stack == own;
        let is_in_switch = previous.replace(stack).is_some_and(|previous| previous != stack);
        path = path.max(Path::through(&frame, is_in_switch));
        (path == Path::Barred).then_some(path)
    });
    // A frame that has no tables hides its callers.
    found.unwrap_or(Path::Unknown)
}

/// Whether any caller is a destructor that an unwind is running.
pub(crate) fn has_aborting_caller() -> bool {
    unwinder::walk(|frame| frame.barrier.filter(|&kind| kind == Barrier::Abort)).is_some()
}

/// Whether an unwind from here is known to leave such a destructor before anything catches it.
#[inline]
pub(crate) fn unwinding_would_abort() -> bool {
    thread::panicking() && unwinder::walk(|frame| frame.barrier) == Some(Barrier::Abort)
}

/// The way from here to the frame that holds `local`, whose own call is not looked at.
pub fn path_to(local: *const u8) -> Path {
    walk_to(local, |path| path == Path::Barred).unwrap_or(Path::Unknown)
}

/// `None` if the frame is not found before `is_enough` holds.
fn walk_to(local: *const u8, is_enough: fn(Path) -> bool) -> Option<Path> {
    let stack_of = |address| locate(address).map(|stack| stack.limit);
    // Only the next frame's address tells where a frame ends.
    let mut last = None::<Frame>;
    let (mut path, mut is_in_switch) = (Path::Clear, false);
    unwinder::walk(|next| {
        let end = next.address;
        let frame = last.replace(next)?;
        let stacks = [frame.address, end].map(stack_of);
        if (frame.address..=end).contains(&local.addr()) && stacks == [stack_of(local.addr()); 2] {
            return Some(path);
        }
        path = path.max(Path::through(&frame, is_in_switch));
        is_in_switch = stacks[0] != stacks[1];
        is_enough(path).then_some(path)
    })
}

/// What an unwind would meet on its way to a frame. See [`unwind_path_to`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum UnwindPath {
    /// Nothing that aborts.
    Clear,
    /// A destructor that another unwind is running, or an `extern "C"` function. To leave either
    /// aborts.
    Barred,
    /// The resumer of a coroutine, of which the tables cannot say whether it is such a destructor.
    Uncertain,
    /// The frame is not among the callers, or the target has no tables to tell by.
    NotFound,
}

/// What an unwind from here would meet before the frame that holds `local`. The way leads on
/// through the resumers of coroutines.
///
/// That frame's own call is not looked at, so keep the code in question from being inlined into it.
///
/// ```
/// use fiber_context::stack::{UnwindPath, unwind_path_to};
///
/// let (local, boxed) = (0, Box::new(0));
/// assert_ne!(unwind_path_to(&local), UnwindPath::Barred);
/// assert_eq!(unwind_path_to(&*boxed), UnwindPath::NotFound);
/// ```
#[inline(never)]
pub fn unwind_path_to(local: *const u8) -> UnwindPath {
    match walk_to(local, |_| false) {
        Some(Path::Clear | Path::Caught) => UnwindPath::Clear,
        Some(Path::Unknown) => UnwindPath::Uncertain,
        Some(Path::Barred) => UnwindPath::Barred,
        None => UnwindPath::NotFound,
    }
}
