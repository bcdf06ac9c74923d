//! A task's body: one allocation that holds its closure, and later its result.
//!
//! The scheduler sees it as a `dyn Body`, and the join handle as a `dyn Outcome<T>`, so that
//! neither needs to know the closure's type.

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
    /// A panic whose join handle has been dropped.
    Panic,
    /// A value, or a panic that its join handle can still take.
    Result,
}

/// A body as the scheduler and a scope see it. Only `run` can unwind.
pub(crate) trait Body {
    /// Calls the closure and stores its value. Returns whether the join handle has been dropped, in
    /// which case the caller must drop the result.
    fn run(&self) -> bool;

    /// Drops the result if the join handle has been dropped.
    fn drop_if_detached(&self);

    /// Drops the closure if it has not run, and makes `payload` the result.
    fn fail(&self, payload: Payload);

    fn remains(&self) -> Remains;

    /// Takes the result out of a finished body. A value is dropped, and a panic is returned.
    fn clear(&self) -> Option<Payload>;
}

/// A body as its join handle sees it.
pub(crate) trait Outcome<T> {
    fn take(&self) -> Option<thread::Result<T>>;

    /// Gives up the result, which is dropped now or as soon as there is one.
    fn detach(&self);
}

/// The only kind of body. Value and panic have a cell each, because copying a `Result` that was
/// just written stalls the processor's store forwarding.
pub(crate) struct BodyCell<F, T> {
    function: Cell<Option<F>>,
    value: Cell<Option<T>>,
    panic: Cell<Option<Payload>>,
    /// The join handle has been dropped.
    detached: Cell<bool>,
    /// Set for a scoped task. Its scope rethrows its panic if the join handle has been dropped.
    keeps_panic: bool,
}

impl<F, T> BodyCell<F, T> {
    #[inline]
    pub(crate) fn new(function: F, keeps_panic: bool) -> Rc<Self> {
        let (value, panic, detached) = Default::default();
        Rc::new(Self { function: Cell::new(Some(function)), value, panic, detached, keeps_panic })
    }

    /// Takes out the result of a detached task, but leaves a panic that a scope will rethrow.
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

    fn drop_if_detached(&self) {
        if self.detached.get() {
            discard(self.take_unwanted());
        }
    }

    fn fail(&self, payload: Payload) {
        discard(self.function.take());
        self.panic.set(Some(payload));
        self.drop_if_detached();
    }

    fn remains(&self) -> Remains {
        let (value, panic) = (self.value.take(), self.panic.take());
        let remains = match (&value, &panic) {
            (None, None) => Remains::Nothing,
            (None, Some(_)) if self.detached.get() => Remains::Panic,
            _ => Remains::Result,
        };
        self.value.set(value);
        self.panic.set(panic);
        remains
    }

    fn clear(&self) -> Option<Payload> {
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

/// Drops `value`, and swallows a panic of its destructor. Nobody could receive that panic, and the
/// panic hook has already reported it.
pub(crate) fn discard<T>(value: T) {
    if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(|| drop(value))) {
        discard::<Payload>(payload);
    }
}
