//! A task: what the scheduler knows of it, and its job, in one allocation.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::thread;

use fiber_context::Fiber;

use crate::Cancelled;
use crate::local::Locals;

pub(crate) type TaskRef = Rc<Task<dyn Job>>;
pub(crate) type Payload = Box<dyn Any + Send>;

pub(crate) struct Task<J: ?Sized> {
    pub(crate) state: State,
    pub(crate) job: J,
}

#[derive(Default)]
pub(crate) struct State {
    /// Empty while the task runs, and until it first does: a queued task needs no stack.
    pub(crate) fiber: Cell<Option<Fiber>>,
    /// It is neither running nor in the ready queue.
    pub(crate) blocked: Cell<bool>,
    /// A wait queue has chosen it.
    pub(crate) notified: Cell<bool>,
    pub(crate) finished: Cell<bool>,
    pub(crate) cancelled: Cell<bool>,
    /// How often its cancellation has unwound it.
    pub(crate) unwinds: Cell<u8>,
    pub(crate) priority: i32,
    /// Its place in the scheduler's list of tasks.
    pub(crate) index: Cell<usize>,
    pub(crate) joiner: Cell<Option<TaskRef>>,
    /// Waits for it at the end of its scope, perhaps while another task joins it.
    pub(crate) scope_owner: Cell<Option<TaskRef>>,
    pub(crate) locals: Locals,
}

/// The scheduler's and a scope's view of a job. No method unwinds. The defaults suit the task that
/// called `run`, which has no job.
pub(crate) trait Job {
    fn run(&self) {}

    /// Drops the function, and makes `payload` the result.
    fn fail(&self, _payload: Payload) {}

    /// Whether a finished job's result is gone.
    fn is_spent(&self) -> bool {
        true
    }

    /// Drops a finished job's result, but returns it if it is a panic.
    fn empty(&self) -> Option<Payload> {
        None
    }
}

impl Job for () {}

/// A handle's view of a job.
pub(crate) trait Outcome<T> {
    fn take(&self) -> Option<thread::Result<T>>;

    /// Drops the result, now or when it comes.
    fn detach(&self);
}

pub(crate) struct Call<F, T> {
    function: Cell<Option<F>>,
    result: RefCell<Option<thread::Result<T>>>,
    detached: Cell<bool>,
    /// A scope wants the panic even of a detached task.
    keeps_panic: Cell<bool>,
}

impl<F: FnOnce() -> T, T> Task<Call<F, T>> {
    #[inline]
    pub(crate) fn new(priority: i32, function: F) -> Rc<Self> {
        let job = Call {
            function: Cell::new(Some(function)),
            result: RefCell::new(None),
            detached: Cell::new(false),
            keeps_panic: Cell::new(false),
        };
        Rc::new(Self { state: State { priority, ..State::default() }, job })
    }
}

impl<F, T> Call<F, T> {
    pub(crate) fn keep_panic(&self) {
        self.keeps_panic.set(true);
    }

    #[inline]
    fn settle(&self, result: thread::Result<T>) {
        *self.result.borrow_mut() = Some(result);
        if self.detached.get() {
            discard(self.take_unwanted());
        }
    }

    #[inline]
    fn take_unwanted(&self) -> Option<thread::Result<T>> {
        self.result.borrow_mut().take_if(|result| result.is_ok() || !self.keeps_panic.get())
    }
}

impl<F: FnOnce() -> T, T> Job for Call<F, T> {
    fn run(&self) {
        self.settle(panic::catch_unwind(AssertUnwindSafe(|| {
            self.function.take().expect("a job runs once")()
        })));
    }

    fn fail(&self, payload: Payload) {
        discard(self.function.take());
        self.settle(Err(payload));
    }

    fn is_spent(&self) -> bool {
        self.result.borrow().is_none()
    }

    fn empty(&self) -> Option<Payload> {
        self.result.take()?.map(discard).err()
    }
}

impl<F, T> Outcome<T> for Call<F, T> {
    fn take(&self) -> Option<thread::Result<T>> {
        self.result.take()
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

impl Task<dyn Job> {
    /// All of the task's own code, destructors included.
    pub(crate) fn execute(&self) {
        if self.state.cancelled.get() {
            self.job.fail(Cancelled::payload());
        } else {
            self.job.run();
        }
        self.state.locals.clear();
    }
}
