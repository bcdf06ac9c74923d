//! What few tasks have: a name, task-local values, regions and hooks.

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
    /// Oldest first. Those in generators need not end in reverse order.
    pub(crate) regions: RefCell<Vec<Region>>,
    /// The panic epoch in which nothing could tell whether it is unwinding, and how long its
    /// interruption waits for that reason.
    pub(crate) grace: Cell<Option<(Stamp, Instant)>>,
    pub(crate) hooks: RefCell<Option<Box<dyn TurnHooks>>>,
    /// What a dump wants to run on its stack, and whether that has a frame which waits for such calls.
    pub(crate) visit: Cell<Option<Box<dyn FnOnce()>>>,
    pub(crate) is_visited: Cell<bool>,
}

/// A call that changes how the code inside it is interrupted.
#[derive(Clone, Copy)]
pub(crate) struct Region {
    /// When it began.
    pub(crate) stamp: Stamp,
    pub(crate) frame: Frame,
    pub(crate) kind: RegionKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RegionKind {
    /// `forced_unwinds` were under way on its stack when it began.
    Timeout {
        deadline: Instant,
        forced_unwinds: usize,
    },
    Deadline(Instant),
    /// Hides the interruptions from further out.
    Uninterrupted,
    /// Is treated as a destructor in an unwind: they cannot unwind it, but its socket waits fail.
    Cleanup,
}

/// Is told of one task's turns. See [`with_turn_hooks`](crate::with_turn_hooks).
///
/// Its methods, and its destructor, run in the middle of a switch. If they panic or try to block,
/// the process aborts. They can read the task's [`task_local!`](crate::task_local) values and
/// [`current`](crate::current). By the end of its last turn those values have been dropped, so the
/// hook sees new ones.
pub trait TurnHooks: 'static {
    /// The task is about to run, for the first time or again.
    fn begin_turn(&mut self);

    /// The task has blocked, yielded or ended.
    fn end_turn(&mut self);
}

/// The address of a key, and its value until that is dropped.
type Local = (*const (), Option<Rc<dyn Any>>);

/// One task's values, oldest first.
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
