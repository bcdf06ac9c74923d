//! The parts of a task that most tasks never use: a name, task-local values, regions and hooks.
//! They are allocated on first use, to keep `Task` small.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::{Frame, Stamp};
use crate::task::body::discard;

#[derive(Default)]
pub(crate) struct Extras {
    pub(crate) name: Cell<Option<Arc<str>>>,
    pub(crate) locals: Locals,
    /// The regions that the task has entered, oldest first. They need not end in reverse order,
    /// because a generator can be suspended inside one.
    pub(crate) regions: RefCell<Vec<Region>>,
    /// Set when it cannot be determined whether the task is unwinding: the panic epoch in which
    /// that happened, and until when to delay its interruption. See `GRACE` in `blocking::cancel`.
    pub(crate) grace: Cell<Option<(Stamp, Instant)>>,
    pub(crate) hooks: RefCell<Option<Box<dyn TurnHooks>>>,
    /// A function that a dump wants to run on this task's stack.
    pub(crate) visit: Cell<Option<Box<dyn FnOnce()>>>,
    /// Whether `receive_visits`, which runs such functions, is on this task's stack.
    pub(crate) is_visited: Cell<bool>,
}

/// A call, such as `timeout`, that changes how the code inside it is interrupted. See
/// `blocking::region`.
#[derive(Clone, Copy)]
pub(crate) struct Region {
    /// When it was entered.
    pub(crate) stamp: Stamp,
    /// The stack frame of the call.
    pub(crate) frame: Frame,
    pub(crate) kind: RegionKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RegionKind {
    /// `timeout`. `forced_unwinds` counts the coroutine drops that were already unwinding on its
    /// stack when it began. Those are outside it, and so do not keep it from unwinding.
    Timeout { deadline: Instant, forced_unwinds: usize },
    /// `with_deadline`.
    Deadline(Instant),
    /// `uninterrupted`. It hides the cancellation, and the timeouts further out.
    Uninterrupted,
    /// Code that is treated like a destructor during an unwind: interruptions from further out do
    /// not unwind it, but they make its socket waits fail.
    Cleanup,
}

/// Callbacks for the start and end of each turn of one task. A turn lasts until the task blocks,
/// yields or ends. See [`with_turn_hooks`](crate::with_turn_hooks) for an example.
///
/// The methods, and the destructor, run in the middle of a switch. If they panic or try to block,
/// the process aborts. They can read the task's [`task_local!`](crate::task_local) values and
/// [`current`](crate::current). The task drops those values before its last turn ends, so the last
/// `end_turn` sees fresh ones.
pub trait TurnHooks: 'static {
    /// The task is about to run, for the first time or again.
    fn begin_turn(&mut self);

    /// The task has blocked, yielded or ended.
    fn end_turn(&mut self);
}

/// The address of a `LocalKey`, and the task's value for it. The value is `None` once it has been
/// dropped.
type Local = (*const (), Option<Rc<dyn Any>>);

/// One task's task-local values, oldest first.
#[derive(Default)]
pub(crate) struct Locals(pub(crate) RefCell<Vec<Local>>);

impl Locals {
    /// Drops the values, newest first, and any that their destructors make.
    pub(crate) fn clear(&self) {
        let newest = || self.0.borrow_mut().iter_mut().rev().find_map(|local| local.1.take());
        std::iter::from_fn(newest).for_each(discard);
        self.0.take();
    }
}
