//! Ways to see what ran and what was dropped.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;

/// A shared list of events.
#[derive(Clone, Debug, Default)]
pub struct Log(Rc<RefCell<Vec<String>>>);

impl Log {
    /// Records an event.
    pub fn push(&self, event: impl ToString) {
        self.0.borrow_mut().push(event.to_string());
    }

    /// A value that records an event when it is dropped.
    pub fn on_drop(&self, event: &'static str) -> OnDrop<impl FnOnce() + use<>> {
        let log = self.clone();
        OnDrop::new(move || log.push(event))
    }

    /// The events since the last call.
    pub fn take(&self) -> Vec<String> {
        self.0.take()
    }
}

/// Calls a function when it is dropped.
#[derive(Debug)]
pub struct OnDrop<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> OnDrop<F> {
    /// Holds `action` until then.
    pub fn new(action: F) -> Self {
        Self(Some(action))
    }
}

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        if let Some(action) = self.0.take() {
            action();
        }
    }
}

/// Makes values and counts their drops.
#[derive(Clone, Debug, Default)]
pub struct Drops(Rc<Cell<usize>>);

impl Drops {
    /// One more value to count.
    pub fn value(&self) -> Counted {
        Counted(self.clone())
    }

    /// How many were dropped.
    pub fn count(&self) -> usize {
        self.0.get()
    }
}

/// A value of [`Drops`].
#[derive(Debug)]
pub struct Counted(Drops);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0.set(self.0.count() + 1);
    }
}

/// The text of a panic's payload.
pub fn message_of(payload: &(dyn Any + Send)) -> String {
    let literal = payload.downcast_ref::<&str>().map(|&text| text.to_owned());
    literal.or_else(|| payload.downcast_ref().cloned()).unwrap_or_else(|| "(not text)".to_owned())
}

/// The message with which `action` panics.
#[track_caller]
pub fn panic_of<T>(action: impl FnOnce() -> T) -> String {
    match panic::catch_unwind(AssertUnwindSafe(action)) {
        Ok(_) => panic!("expected a panic"),
        Err(payload) => message_of(&*payload),
    }
}
