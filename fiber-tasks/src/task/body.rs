//! A task's function, and then its result.

use std::any::Any;
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::thread;

use crate::task::{TaskCancelled, fill};

pub(crate) type Payload = Box<dyn Any + Send>;

/// What a finished body still holds.
#[derive(PartialEq, Eq)]
pub(crate) enum Remains {
    Nothing,
    /// A panic that no handle can take.
    Panic,
    Result,
}

/// The scheduler's and a scope's view of a body. Only `run` unwinds.
pub(crate) trait Body {
    /// Returns whether the body is detached, and so needs settling.
    fn run(&self) -> bool;

    /// Drops the result if nobody wants it.
    fn settle(&self);

    /// Drops the function, and makes `payload` the result.
    fn fail(&self, payload: Payload);

    fn left(&self) -> Remains;

    /// Drops a finished body's result, but returns it if it is a panic.
    fn empty(&self) -> Option<Payload>;
}

/// A handle's view of a body.
pub(crate) trait Outcome<T> {
    fn take(&self) -> Option<thread::Result<T>>;

    /// Drops the result, now or when it comes.
    fn detach(&self);
}

/// The result is kept in two cells, as copying a fresh `Result` stalls on store forwarding.
pub(crate) struct BodyCell<F, T> {
    function: Cell<Option<F>>,
    value: Cell<Option<T>>,
    panic: Cell<Option<Payload>>,
    detached: Cell<bool>,
    /// A scope wants the panic even of a detached task.
    keeps_panic: bool,
}

impl<F, T> BodyCell<F, T> {
    #[inline]
    pub(crate) fn new(function: F, keeps_panic: bool) -> Rc<Self> {
        let (value, panic, detached) = Default::default();
        Rc::new(Self { function: Cell::new(Some(function)), value, panic, detached, keeps_panic })
    }

    fn take_unwanted(&self) -> (Option<T>, Option<Payload>) {
        let mut panic = self.panic.take();
        self.panic.set(panic.take_if(|payload| self.keeps_panic && !payload.is::<TaskCancelled>()));
        (self.value.take(), panic)
    }
}

impl<F: FnOnce() -> T, T> Body for BodyCell<F, T> {
    // Out of line for the reason that `catch_in_frame` gives.
    #[inline(never)]
    fn run(&self) -> bool {
        fill(&self.value, self.function.take().map(|function| function()));
        self.detached.get()
    }

    fn settle(&self) {
        if self.detached.get() {
            discard(self.take_unwanted());
        }
    }

    fn fail(&self, payload: Payload) {
        discard(self.function.take());
        self.panic.set(Some(payload));
        self.settle();
    }

    fn left(&self) -> Remains {
        let (value, panic) = (self.value.take(), self.panic.take());
        let left = match (&value, &panic) {
            (None, None) => Remains::Nothing,
            (None, Some(_)) if self.detached.get() => Remains::Panic,
            _ => Remains::Result,
        };
        self.value.set(value);
        self.panic.set(panic);
        left
    }

    fn empty(&self) -> Option<Payload> {
        discard(self.value.take());
        self.panic.take()
    }
}

impl<F, T> Outcome<T> for BodyCell<F, T> {
    fn take(&self) -> Option<thread::Result<T>> {
        self.value.take().map(Ok).or_else(|| self.panic.take().map(Err))
    }

    fn detach(&self) {
        self.detached.set(true);
        self.take_unwanted();
    }
}

/// Drops a value whose destructor's panic has nobody to go to. The panic hook has reported it.
pub(crate) fn discard<T>(value: T) {
    if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(|| drop(value))) {
        discard::<Payload>(payload);
    }
}
