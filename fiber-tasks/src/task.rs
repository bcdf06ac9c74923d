//! The state of one task, which every other module builds on.
//!
//! [`Task`] is the record that the scheduler keeps. Its closure and result are in `body`, and what
//! few tasks need is in `extras`. A task is not `Send`, so other threads reach it only by posting a
//! [`Message`] to its scheduler's `mailbox`, which is what its `waker` does.

pub(crate) mod body;
mod cancelled;
mod extras;
mod identity;
pub(crate) mod mailbox;
mod waker;

use std::cell::{Cell, OnceCell};
use std::panic::{self, AssertUnwindSafe, Location};
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread;

use body::Body;
pub use cancelled::{TaskCancelled, is_cancellation};
use extras::Extras;
pub use extras::TurnHooks;
pub(crate) use extras::{Region, RegionKind};
pub use identity::{TaskId, TaskInfo};
pub(crate) use waker::{TaskWaker, WakerState};

/// The primitives that `mailbox` uses. tests/loom.rs substitutes loom's.
mod primitives {
    pub(super) use std::sync::atomic::AtomicBool;
    pub(super) use std::sync::{Condvar, Mutex, MutexGuard};
}

/// A thin pointer, as queues move these at every switch. So the generic closure is not in `Task`.
pub(crate) type TaskRef = Rc<Task>;

pub(crate) type TaskFiber = fiber_context::Fiber<SwitchGuard>;

/// A per-thread sequence number that identifies a timer, region, wait or unwind. Never zero.
pub(crate) type Stamp = u64;

/// A message to a scheduler from any thread. A `usize` is a task's index in the scheduler's list.
pub(crate) enum Message {
    /// The waker of the wait with this stamp was woken.
    Woken(usize, Stamp),
    /// The last clone of that waker is gone.
    WakerDropped(usize, Stamp),
    Cancel(usize, TaskId),
    /// Only wakes the thread.
    Unpark,
}

pub(crate) type Mailbox = mailbox::Mailbox<Message>;

/// Passed with every switch between tasks, and forgotten by the receiver. So it is dropped only if
/// a task's fiber exits to a fiber that is no task, which the scheduler could not survive.
pub(crate) struct SwitchGuard;

impl Drop for SwitchGuard {
    fn drop(&mut self) {
        abort(
            "a task's own fiber was ended, by `unwind_fiber` or by a `Fiber` that dropped its handle, \
             as one does that panics. Catch the panic in that fiber, or use a `Coroutine`.",
        );
    }
}

/// Identifies a stack frame by the address of one of its locals. It is never dereferenced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Frame(NonNull<u8>);

impl Frame {
    #[inline(always)]
    pub(crate) fn of(local: &u8) -> Self {
        Self(NonNull::from(local))
    }

    pub(crate) fn address(self) -> *const u8 {
        self.0.as_ptr()
    }
}

impl Default for Frame {
    fn default() -> Self {
        Self(NonNull::dangling())
    }
}

/// Runs `f` under `catch_unwind`, after passing `enter` the frame that has the catch.
///
/// `f` must only call code that is not inlined. A search of the unwind tables that stops at this
/// frame then covers all of that code, and does not see our catch.
#[inline(always)]
pub(crate) fn catch_in_frame<T>(
    enter: impl FnOnce(Frame),
    f: impl FnOnce() -> T,
) -> thread::Result<T> {
    panic::catch_unwind(AssertUnwindSafe(|| {
        let local = 0;
        enter(Frame::of(&local));
        f()
    }))
}

/// Gives `f` a frame of its own, for [`catch_in_frame`].
#[inline(never)]
pub(crate) fn out_of_line<T>(f: impl FnOnce() -> T) -> T {
    f()
}

/// Whether a task is blocked, and for how long it has been.
#[derive(Clone, Copy, Default)]
pub(crate) enum State {
    /// It is running, in the ready queue, or finished.
    #[default]
    Active,
    Blocked(Reason),
    /// One sweep of `scheduler::maintenance` has found it blocked.
    Idle(Reason),
    /// A second sweep has, and has released the pages below its stack pointer.
    Shrunk(Reason),
}

impl State {
    #[inline(always)]
    pub(crate) fn blocked_on(self) -> Option<Reason> {
        match self {
            Self::Active => None,
            Self::Blocked(reason) | Self::Idle(reason) | Self::Shrunk(reason) => Some(reason),
        }
    }
}

/// What a task is blocked on, for dumps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(not(feature = "net"), allow(dead_code))]
pub(crate) enum Reason {
    Sleep,
    Join,
    Scope,
    Select,
    Future,
    Send,
    Receive,
    Mutex,
    RwLock,
    Semaphore,
    Condvar,
    Barrier,
    OnceLock,
    Read,
    Write,
    Accept,
    Connect,
    Lookup,
    Job,
    Shutdown,
}

#[derive(Default)]
pub(crate) struct Task {
    /// Empty while the task runs, and until it first does: a queued task needs no stack.
    pub(crate) fiber: Cell<Option<TaskFiber>>,
    pub(crate) state: Cell<State>,
    /// A wait queue has removed it, to hand it what it waits for.
    pub(crate) notified: Cell<bool>,
    pub(crate) finished: Cell<bool>,
    /// Its function has ended, and a cancellation must not cut the remaining destructors short.
    pub(crate) finishing: Cell<bool>,
    pub(crate) cancelled: Cell<bool>,
    /// It is cancelled, or one of its timeouts may have run out.
    pub(crate) interrupted: Cell<bool>,
    /// How often an interruption has unwound it, not counting timeouts that have returned.
    pub(crate) unwinds: Cell<u32>,
    pub(crate) priority: Cell<i32>,
    /// When its innermost known unwind began, or zero. It is not interrupted during that.
    pub(crate) unwinding_since: Cell<Stamp>,
    /// When it last ran while the thread was panicking.
    pub(crate) ran_in_a_panic: Cell<Stamp>,
    /// The outermost frame of its own code, where its cancellation is caught.
    pub(crate) base: Cell<Frame>,
    /// Where the interruption that was thrown last will be caught.
    pub(crate) unwinding_to: Cell<Option<Frame>>,
    /// Its slot in the scheduler's list of tasks.
    pub(crate) index: Cell<usize>,
    pub(crate) id: Cell<u64>,
    pub(crate) spawned_at: Cell<Option<&'static Location<'static>>>,
    /// The next task in the built-in ready queue.
    pub(crate) next_ready: Cell<Option<TaskRef>>,
    pub(crate) joiner: Cell<Option<TaskRef>>,
    /// Waits for it at the end of its scope, perhaps while another task joins it.
    pub(crate) scope_owner: Cell<Option<TaskRef>>,
    /// Its closure, until it starts. The root task, which called `run`, has none.
    pub(crate) body: Cell<Option<Rc<dyn Body>>>,
    /// Its waker, for as long as some future has a clone. Empty during a poll.
    pub(crate) waker: Cell<Option<Weak<WakerState>>>,
    /// The stamp of the wait that this waker can end, or zero.
    pub(crate) armed: Cell<Stamp>,
    /// In a `select!` over `shared` channels, several threads may try to complete a branch. The one
    /// that sets this flag wins.
    pub(crate) selected: Cell<Option<Arc<AtomicBool>>>,
    /// The `tracing` spans that it has entered, saved while it is not running.
    #[cfg(feature = "tracing")]
    pub(crate) spans: Cell<fiber_context::__private::Spans>,
    extras: OnceCell<Box<Extras>>,
}

impl Task {
    #[inline]
    pub(crate) fn take_body(&self) -> Rc<dyn Body> {
        self.body.take().expect("a task starts once")
    }

    /// Runs all of the task's own code, destructors included. It never unwinds.
    #[inline]
    pub(crate) fn execute(&self) {
        let (body, local) = (self.take_body(), 0);
        let result = match self.cancelled.get() {
            true => Err(TaskCancelled::payload()),
            false => catch_in_frame(|frame| self.base.set(frame), || body.run()),
        };
        self.base.set(Frame::of(&local));
        self.finishing.set(true);
        match result {
            Ok(false) => {}
            Ok(true) => body.drop_if_detached(),
            Err(payload) => {
                self.unwinding_since.set(0);
                self.report_panic(&payload);
                body.fail(payload);
            }
        }
        self.drop_locals();
    }

    #[inline]
    pub(crate) fn drop_locals(&self) {
        if let Some(extras) = self.extras.get() {
            extras.locals.clear();
        }
    }

    pub(crate) fn has_started(&self) -> bool {
        peek(&self.body).is_none()
    }

    pub(crate) fn selected(&self) -> Arc<AtomicBool> {
        let selected = self.selected.take().unwrap_or_default();
        fill(&self.selected, Some(Arc::clone(&selected)));
        selected
    }

    /// Claims the task for a wait queue. Fails if another branch of its `select!` has claimed it.
    #[inline(always)]
    pub(crate) fn try_notify(&self) -> bool {
        let selected = self.selected.take();
        let is_first = !self.notified.get()
            && selected.as_ref().is_none_or(|selected| !selected.swap(true, Relaxed));
        fill(&self.selected, selected);
        self.notified.set(true);
        is_first
    }

    pub(crate) fn extras(&self) -> &Extras {
        self.extras.get_or_init(Box::default)
    }

    #[inline]
    pub(crate) fn extras_if_any(&self) -> Option<&Extras> {
        self.extras.get().map(|extras| &**extras)
    }

    /// Whether one of its regions passes `test`. Those in its suspended coroutines count too.
    #[inline]
    pub(crate) fn has_region(&self, test: impl Fn(RegionKind) -> bool) -> bool {
        self.extras_if_any()
            .is_some_and(|extras| extras.regions.borrow().iter().any(|region| test(region.kind)))
    }
}

/// Sets a cell that is known to be empty, without the test for something to drop.
#[inline(always)]
pub(crate) fn fill<T>(cell: &Cell<Option<T>>, value: Option<T>) {
    std::mem::forget(cell.replace(value));
}

/// A clone of what is in a cell.
#[inline(always)]
pub(crate) fn peek<T: Clone>(cell: &Cell<Option<T>>) -> Option<T> {
    let value = cell.take();
    fill(cell, value.clone());
    value
}

/// Ends the process, where tasks can be neither continued nor unwound.
#[cold]
pub(crate) fn abort(message: &str) -> ! {
    use std::io::Write;
    // Not `eprintln!`, whose output a test harness would swallow.
    let _ = writeln!(std::io::stderr(), "\nfatal task error: {message}");
    std::process::abort()
}

/// Calls `f`, and aborts with `message` rather than let it unwind.
#[inline]
pub(crate) fn abort_on_unwind<R>(message: &str, f: impl FnOnce() -> R) -> R {
    // The payload is not dropped, as its destructor could unwind too.
    panic::catch_unwind(AssertUnwindSafe(f)).unwrap_or_else(|_payload| abort(message))
}

/// No user's code runs under this crate's locks, so poison says nothing about their data.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
