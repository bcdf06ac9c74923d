//! The scheduler of one thread. It owns that thread's tasks, and decides which one runs.
//!
//! A *turn* is the time for which one task runs, until it blocks, yields or ends. `turns` switches
//! from one to the next, in the order of the `ready` queue. Every few turns it reaches a
//! *checkpoint*, where it polls:
//!
//! - the `reactor`, which wakes the tasks whose timer, socket or waker has fired;
//! - on a pool's thread, the `driver`, which starts tasks for the pool's queued jobs.
//!
//! `panics` records which tasks are unwinding, so that they are not cancelled in a destructor.
//! `status` and `dump` report on the tasks, also to other threads.

mod budget;
mod clock;
mod deadlock;
mod driver;
mod dump;
mod hooks;
mod list;
mod maintenance;
mod panics;
mod policy;
#[cfg(feature = "net")]
pub(crate) mod poller;
pub(crate) mod reactor;
mod ready;
mod status;
mod turns;
mod wait_queue;
mod wakers;

use std::any::Any;
use std::cell::{Cell, RefCell, RefMut};
use std::mem::{self, ManuallyDrop};
use std::panic::Location;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use budget::Budget;
pub use clock::now;
pub(crate) use clock::{deadline_after, has_passed, saturating_deadline};
pub use deadlock::Deadlock;
pub(crate) use driver::{Driver, Idle, TaskAddress};
pub use dump::Dump;
use hooks::MakeHooks;
pub use hooks::with_turn_hooks;
use list::TaskList;
use maintenance::Sweep;
use panics::Panics;
pub(crate) use panics::{Deferral, note_panic};
pub use policy::{ByPriority, Policy, ReadyTask, RoundRobin};
use reactor::Reactor;
use ready::ReadyQueue;
pub(crate) use status::Status;
pub(crate) use turns::{block, new_fiber, yield_turn};
pub(crate) use wait_queue::{WaitQueue, WaiterKey};

use crate::task::body::Body;
use crate::task::{Mailbox, Stamp, State, Task, TaskFiber, TaskRef, TaskWaker, fill, peek};

pub(crate) const NOT_IN_A_TASK: &str =
    "this works only in a task: call it inside `fiber_tasks::run`";

/// A thread reserves this many task ids at a time, so that a spawn needs no atomic operation.
const IDS_PER_BLOCK: u64 = 1000;

/// No borrow of these cells lasts across a switch or a call of a task's code.
pub(crate) struct Scheduler {
    /// `None` outside `run`.
    current: Cell<Option<TaskRef>>,
    ready: ReadyQueue,
    tasks: RefCell<TaskList>,
    /// A finished task, whose allocation the next spawn reuses.
    spare: Cell<Option<TaskRef>>,
    reactor: RefCell<Option<Reactor>>,
    driver: Cell<Option<Rc<dyn Driver>>>,
    /// Switches that may take the fast path, before the next checkpoint.
    turns_until_checkpoint: Cell<usize>,
    /// Checkpoints that need not poll. Zero, unless every switch has to be a checkpoint.
    checkpoints_until_poll: Cell<usize>,
    /// How many checkpoints there have been.
    checkpoints: Cell<u64>,
    /// The ids that this thread may still give out.
    ids: Cell<(u64, u64)>,
    /// Not reset between runs, as a wait in a suspended generator can outlive its run.
    last_stamp: Cell<Stamp>,
    sweep: Sweep,
    budget: Budget,
    /// Lent to the first poll of a future, so that one which is ready costs no allocation.
    spare_waker: Cell<Option<TaskWaker>>,
    pub(crate) panics: Panics,
    make_hooks: RefCell<Option<MakeHooks>>,
    /// This run has turn hooks, so every switch is a checkpoint, which calls them.
    hooked: Cell<bool>,
    /// The task whose hook is running.
    in_hook_of: Cell<Option<TaskRef>>,
    status: Cell<Option<Arc<Status>>>,
    /// Whether `status` is set. Reading that cell takes two stores, which a switch cannot afford.
    has_status: Cell<bool>,
    /// Values to drop at the end of the run, such as the watchdog of `on_stall`.
    kept: RefCell<Vec<Box<dyn Any>>>,
    /// The run is ending: every task is cancelled, and so is each new one outside a scope.
    closing: Cell<bool>,
    deadlock: Cell<Option<Deadlock>>,
    /// For tasks that chose no stack, if it is not the default.
    stack_size: Cell<Option<usize>>,
    /// The clock of `simulate`. `None` in a normal run.
    virtual_now: Cell<Option<std::time::Instant>>,
}

thread_local! {
    /// Without a destructor, an access needs no check and works during thread exit. `stop` frees
    /// what it holds.
    static SCHEDULER: ManuallyDrop<Scheduler> = const {
        ManuallyDrop::new(Scheduler {
            current: Cell::new(None),
            ready: ReadyQueue::new(),
            tasks: RefCell::new(TaskList::new()),
            spare: Cell::new(None),
            reactor: RefCell::new(None),
            driver: Cell::new(None),
            turns_until_checkpoint: Cell::new(0),
            checkpoints_until_poll: Cell::new(0),
            checkpoints: Cell::new(0),
            ids: Cell::new((0, 0)),
            last_stamp: Cell::new(0),
            sweep: Sweep::new(),
            budget: Budget::new(),
            spare_waker: Cell::new(None),
            panics: Panics::new(),
            make_hooks: RefCell::new(None),
            hooked: Cell::new(false),
            in_hook_of: Cell::new(None),
            status: Cell::new(None),
            has_status: Cell::new(false),
            kept: RefCell::new(Vec::new()),
            closing: Cell::new(false),
            deadlock: Cell::new(None),
            stack_size: Cell::new(None),
            virtual_now: Cell::new(None),
        })
    };
}

/// `LocalKey::with` would keep the code that uses the scheduler from being inlined.
#[inline(always)]
#[allow(unsafe_code)]
pub(crate) fn get() -> &'static Scheduler {
    // SAFETY: the thread-local is never dropped, and a `Scheduler` is not `Sync`, so the reference
    // stays on its thread. None is kept beyond the call into this crate that got it.
    unsafe { &*SCHEDULER.with(|scheduler| &raw const **scheduler) }
}

/// The running task.
#[inline]
#[track_caller]
pub(crate) fn current() -> TaskRef {
    get().current().expect(NOT_IN_A_TASK)
}

pub(crate) fn new_stamp() -> Stamp {
    get().last_stamp.update(|last| last + 1);
    get().last_stamp.get()
}

/// Queues a new task. Its fiber, if it has none, is made when it first runs.
#[inline]
#[track_caller]
pub(crate) fn add_task(body: Rc<dyn Body>, priority: i32, fiber: Option<TaskFiber>) -> TaskRef {
    assert!(get().is_running(), "{NOT_IN_A_TASK}");
    get().add_task(body, priority, fiber, Location::caller())
}

/// Makes a task ready if it is blocked. Every wait checks why it woke, so this is always harmless.
#[inline(always)]
pub(crate) fn wake(task: TaskRef) {
    if task.state.replace(State::Active).blocked_on().is_some() {
        get().ready.push(task);
    }
}

pub(crate) fn cancel(task: TaskRef) {
    task.cancelled.set(true);
    task.interrupted.set(true);
    wake(task);
}

impl Scheduler {
    #[inline]
    pub(crate) fn is_running(&self) -> bool {
        self.task_count() > 0
    }

    /// Makes the calling code the root task.
    #[track_caller]
    pub(crate) fn start(&self, policy: Option<Box<dyn Policy>>) -> TaskRef {
        let root = TaskRef::default();
        self.add_to_list(&root, Location::caller());
        self.ready.reset(policy);
        self.panics.start();
        self.spare_waker.set(Some(TaskWaker::new(Default::default())));
        self.poll_at_next_switch();
        self.renew_budget();
        self.hooked.set(self.make_hooks.borrow().is_some() || cfg!(feature = "tracing"));
        self.begin_turn(&root);
        self.current.set(Some(Rc::clone(&root)));
        root
    }

    /// Sets the default stack size until the end of the run.
    pub(crate) fn set_stack_size(&self, bytes: Option<usize>) {
        self.stack_size.set(bytes);
    }

    /// Returns the deadlock that ended the run, if one did.
    pub(crate) fn stop(&self) -> Option<Deadlock> {
        if let Some(root) = self.current().filter(|_| self.hooked.get()) {
            self.end_turn(&root, true);
        }
        // Tasks are left only with `panic = "abort"`. They cannot be unwound, so they are leaked.
        for task in self.tasks.replace(TaskList::new()).iter().skip(1) {
            task.state.set(State::Active);
            mem::forget(Rc::clone(task));
        }
        self.current.set(None);
        self.spare.take();
        self.stack_size.take();
        self.spare_waker.take();
        self.panics.stop();
        self.sweep.stop();
        self.reactor.take();
        self.closing.set(false);
        let deadlock = self.deadlock.take();
        let policy = self.ready.reset(None);
        self.publish_counts();
        self.has_status.set(false);
        self.status.take().inspect(|status| status.set_awake(false));
        drop((policy, self.kept.take()));
        deadlock
    }

    pub(crate) fn drop_at_end_of_run(&self, value: Box<dyn Any>) {
        self.kept.borrow_mut().push(value);
    }

    /// The running task, or in a turn hook the task that the hook is called for.
    pub(crate) fn current_or_hooked(&self) -> Option<TaskRef> {
        self.current().or_else(|| peek(&self.in_hook_of))
    }

    #[inline]
    pub(crate) fn current(&self) -> Option<TaskRef> {
        peek(&self.current)
    }

    #[inline(always)]
    pub(crate) fn is_in_a_task(&self) -> bool {
        self.current_is(|_| true)
    }

    /// Whether a task is running, and `test` holds for it.
    #[inline(always)]
    pub(crate) fn current_is(&self, test: impl FnOnce(&Task) -> bool) -> bool {
        self.map_current(test) == Some(true)
    }

    /// Reads from the running task, without the cost of cloning its `Rc`.
    #[inline(always)]
    pub(crate) fn map_current<R>(&self, read: impl FnOnce(&Task) -> R) -> Option<R> {
        let current = self.current.take();
        let result = current.as_deref().map(read);
        fill(&self.current, current);
        result
    }

    #[inline]
    pub(crate) fn add_task(
        &self,
        body: Rc<dyn Body>,
        priority: i32,
        fiber: Option<TaskFiber>,
        spawned_at: &'static Location<'static>,
    ) -> TaskRef {
        let task = self.spare.take().unwrap_or_default();
        fill(&task.body, Some(body));
        fill(&task.fiber, fiber);
        task.priority.set(priority);
        task.finished.set(false);
        task.finishing.set(false);
        self.add_to_list(&task, spawned_at);
        self.ready.push(Rc::clone(&task));
        task
    }

    #[inline(always)]
    fn add_to_list(&self, task: &TaskRef, spawned_at: &'static Location<'static>) {
        #[cold]
        fn new_block() -> (u64, u64) {
            static NEXT: AtomicU64 = AtomicU64::new(1);
            let first = NEXT.fetch_add(IDS_PER_BLOCK, Relaxed);
            (first, first + IDS_PER_BLOCK)
        }
        let (id, end) = Some(self.ids.get()).filter(|(id, end)| id < end).unwrap_or_else(new_block);
        self.ids.set((id + 1, end));
        task.id.set(id);
        task.spawned_at.set(Some(spawned_at));
        task.index.set(self.tasks.borrow_mut().insert(Rc::clone(task)));
    }

    /// Keeps a finished task's allocation for reuse, if `add_task` would reset all that it has set.
    #[inline]
    pub(crate) fn recycle(&self, finished: &TaskRef) {
        if Rc::strong_count(finished) == 1
            && !finished.interrupted.get()
            && finished.extras_if_any().is_none()
            && !self.panics.in_epoch()
            && self.is_running()
        {
            finished.waker.take();
            self.spare.set(Some(Rc::clone(finished)));
        }
    }

    #[inline(always)]
    fn remove_task(&self, task: &TaskRef) {
        self.tasks.borrow_mut().remove(task.index.get());
        task.finished.set(true);
        if task.extras_if_any().is_some() {
            self.with_status(|status| status.forget_name(task));
        }
        if let Some(joiner) = task.joiner.take() {
            wake(joiner);
        }
        if let Some(owner) = task.scope_owner.take() {
            wake(owner);
        }
        if self.closing.get() {
            // The root waits for the others.
            self.task_at(0).into_iter().for_each(wake);
        }
    }

    #[inline]
    pub(crate) fn is_closing(&self) -> bool {
        self.closing.get()
    }

    /// The unfinished tasks, the root included.
    #[inline]
    pub(crate) fn task_count(&self) -> usize {
        self.tasks.borrow().len()
    }

    #[inline]
    pub(crate) fn ready_count(&self) -> usize {
        self.ready.len()
    }

    fn task_at(&self, index: usize) -> Option<TaskRef> {
        self.tasks.borrow().get(index).cloned()
    }

    /// The unfinished tasks, the root first.
    pub(crate) fn tasks(&self) -> Vec<TaskRef> {
        self.tasks.borrow().iter().cloned().collect()
    }

    /// Marks the run as ending, and cancels the tasks that are `chosen`.
    pub(crate) fn close(&self, chosen: impl Fn(&Task) -> bool) {
        self.closing.set(true);
        self.tasks.borrow().iter().filter(|task| chosen(task)).cloned().for_each(cancel);
    }

    /// The scheduler gets its reactor when a task first needs it.
    pub(crate) fn reactor(&self) -> RefMut<'_, Reactor> {
        RefMut::map(self.reactor.borrow_mut(), |reactor| {
            reactor.get_or_insert_with(|| {
                self.poll_at_next_switch();
                Reactor::new(Arc::new(Mailbox::new()))
            })
        })
    }
}
