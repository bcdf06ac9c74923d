//! Each thread's scheduler. It has no fiber of its own: the task that gives up control picks the
//! next, and sleeps on its own stack if there is none.

use std::cell::{Cell, RefCell};
use std::mem::{self, ManuallyDrop};
use std::panic;
use std::rc::Rc;

use fiber_context::stack::StackError;
use fiber_context::{Builder, Fiber};

use crate::outside::Outside;
use crate::policy::ReadyQueue;
use crate::task::TaskRef;
use crate::{Deadlock, Policy, abort};

/// The most turns between two looks at timers and wakers.
const MOST_TURNS_PER_POLL: usize = 64;

/// No borrow of these cells lasts across a switch or a call of a task's code.
pub(crate) struct Scheduler {
    /// `None` outside `run`.
    current: Cell<Option<TaskRef>>,
    ready: RefCell<ReadyQueue>,
    /// Every unfinished task. The first is the one that called `run`.
    tasks: RefCell<Vec<TaskRef>>,
    pub(crate) outside: RefCell<Option<Outside>>,
    turns_until_poll: Cell<usize>,
    /// How many suspended tasks are known to be unwinding.
    pub(crate) unwinding: Cell<usize>,
    /// Every task is cancelled, and so is each new one.
    closing: Cell<bool>,
    deadlock: Cell<Option<Deadlock>>,
}

thread_local! {
    /// With no destructor it is quick to reach, and works while the thread ends. `stop` empties it.
    static SCHEDULER: ManuallyDrop<Scheduler> = const {
        ManuallyDrop::new(Scheduler {
            current: Cell::new(None),
            ready: RefCell::new(ReadyQueue::new()),
            tasks: RefCell::new(Vec::new()),
            outside: RefCell::new(None),
            turns_until_poll: Cell::new(0),
            unwinding: Cell::new(0),
            closing: Cell::new(false),
            deadlock: Cell::new(None),
        })
    };
}

#[inline(always)]
pub(crate) fn with<R>(action: impl FnOnce(&Scheduler) -> R) -> R {
    SCHEDULER.with(|scheduler| action(scheduler))
}

/// The running task.
#[inline]
#[track_caller]
pub(crate) fn current() -> TaskRef {
    with(Scheduler::current).expect("this works only in a task: call it inside `fiber_tasks::run`")
}

/// Makes a task ready if it is blocked. Every wait checks why it woke, so this is always harmless.
#[inline]
pub(crate) fn wake(task: TaskRef) {
    if task.state.blocked.replace(false) {
        with(|scheduler| scheduler.ready.borrow_mut().push(task));
    }
}

/// Gives up control until `me`, the running task, is chosen again.
///
/// Inlined, with its callers, into the task's own function: a return across a switch is mispredicted.
#[inline(always)]
pub(crate) fn switch_away(me: &TaskRef, still_ready: bool) {
    if let Some(next) = choose_next(me, still_ready) {
        // Tasks hand over no handles.
        mem::forget(next.resume_into(&me.state.fiber, ()));
    }
}

/// `None` if `me` goes on.
#[inline(never)]
fn choose_next(me: &TaskRef, still_ready: bool) -> Option<Fiber> {
    with(|scheduler| {
        // A task that yields goes behind those that the outside has woken.
        scheduler.poll_if_due();
        if still_ready {
            scheduler.ready.borrow_mut().push(Rc::clone(me));
        }
        scheduler.advance(Some(me))
    })
}

/// The fiber for a task that has not started.
#[inline]
pub(crate) fn new_fiber(builder: Builder) -> Result<Fiber, StackError> {
    builder.fiber(|_, ()| {
        let task = current();
        task.execute();
        let next = with(|scheduler| {
            scheduler.retire(&task);
            scheduler.poll_if_due();
            scheduler.advance(None)
        });
        (next.expect("only the task that asks can be chosen without a fiber"), ())
    })
}

impl Scheduler {
    pub(crate) fn is_running(&self) -> bool {
        !self.tasks.borrow().is_empty()
    }

    pub(crate) fn start(&self, root: TaskRef, policy: Option<Box<dyn Policy>>) {
        self.ready.replace(ReadyQueue::with(policy));
        self.unwinding.set(usize::from(std::thread::panicking()));
        self.tasks.borrow_mut().push(Rc::clone(&root));
        self.current.set(Some(root));
    }

    /// Returns the deadlock that ended the run, if one did.
    pub(crate) fn stop(&self) -> Option<Deadlock> {
        // Unfinished tasks are left only where they cannot be unwound.
        for task in self.tasks.take().into_iter().skip(1) {
            task.state.blocked.set(false);
            mem::forget(task);
        }
        self.current.set(None);
        self.outside.take();
        self.closing.set(false);
        let deadlock = self.deadlock.take();
        drop(self.ready.replace(ReadyQueue::new()));
        deadlock
    }

    #[inline]
    pub(crate) fn current(&self) -> Option<TaskRef> {
        let current = self.current.take();
        mem::forget(self.current.replace(current.clone()));
        current
    }

    #[inline]
    pub(crate) fn admit(&self, task: TaskRef) {
        let mut tasks = self.tasks.borrow_mut();
        task.state.cancelled.set(self.closing.get());
        task.state.index.set(tasks.len());
        tasks.push(Rc::clone(&task));
        self.ready.borrow_mut().push(task);
    }

    fn retire(&self, task: &TaskRef) {
        let (mut tasks, index) = (self.tasks.borrow_mut(), task.state.index.get());
        tasks.swap_remove(index);
        if let Some(moved) = tasks.get(index) {
            moved.state.index.set(index);
        }
        task.state.finished.set(true);
        task.state.joiner.take().into_iter().chain(task.state.scope_owner.take()).for_each(wake);
        if self.closing.get() && tasks.len() == 1 {
            wake(Rc::clone(&tasks[0]));
        }
    }

    pub(crate) fn only_the_root_is_left(&self) -> bool {
        self.tasks.borrow().len() == 1
    }

    pub(crate) fn cancel_all(&self) {
        self.closing.set(true);
        self.tasks.borrow().iter().cloned().for_each(crate::cancel::request);
    }

    /// Once for each round of the ready queue, so that busy tasks do not starve waiting ones.
    #[inline(always)]
    fn poll_if_due(&self) {
        if self.outside.borrow().is_some() {
            self.count_turn();
        }
    }

    #[inline(never)]
    fn count_turn(&self) {
        if let Some(left) = self.turns_until_poll.get().checked_sub(1) {
            self.turns_until_poll.set(left);
        } else if let Some(outside) = &mut *self.outside.borrow_mut() {
            outside.poll();
            self.turns_until_poll.set(self.ready.borrow().len().min(MOST_TURNS_PER_POLL));
        }
    }

    /// Makes the next task the current one, and returns its fiber unless it is `me`.
    #[inline(always)]
    fn advance(&self, me: Option<&TaskRef>) -> Option<Fiber> {
        loop {
            let Some(task) = self.ready.borrow_mut().pop() else {
                self.idle();
                continue;
            };
            let fiber = match task.state.fiber.take() {
                None if me.is_some_and(|me| Rc::ptr_eq(me, &task)) => None,
                None => match self.give_a_stack(&task) {
                    None => continue,
                    fiber => fiber,
                },
                fiber => fiber,
            };
            self.current.set(Some(task));
            return fiber;
        }
    }

    /// A task that can get no stack fails as if it had panicked.
    #[inline(never)]
    fn give_a_stack(&self, task: &TaskRef) -> Option<Fiber> {
        let error = match new_fiber(Builder::new()) {
            Ok(fiber) => return Some(fiber),
            Err(error) => error.to_string(),
        };
        // Its destructors run in no task, so they cannot block.
        let _last = self.current.take();
        task.job
            .fail(panic::catch_unwind(|| panic!("a task could not start: {error}")).unwrap_err());
        self.retire(task);
        None
    }

    #[cold]
    fn idle(&self) {
        if self.outside.borrow_mut().as_mut().is_some_and(Outside::sleep) {
            return;
        }
        if self.closing.get() {
            abort(
                "cancelled tasks are blocked for good, in destructors or in a scope that waits for such a task. \
                 Let no destructor wait for something that cannot happen.",
            );
        }
        let deadlock = Deadlock::new(self.tasks.borrow().len());
        assert!(cfg!(panic = "unwind"), "{deadlock}");
        self.deadlock.set(Some(deadlock));
        self.cancel_all();
    }
}
