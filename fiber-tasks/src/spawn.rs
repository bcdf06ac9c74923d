//! Starting tasks, and waiting for them.

use std::rc::Rc;
use std::task::Context;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use fiber_context::stack::{StackAllocator, StackError};

use crate::blocking::{Branch, Reason, cancel, consume_budget, deadline_after, keep_blocking};
use crate::scheduler::{self, block, current, note_panic};
use crate::task::body::{BodyCell, Outcome};
use crate::task::{TaskCancelled, TaskFiber, TaskRef};
use crate::{Scope, ScopedJoinHandle, TimedOut};

/// Queues `f` as a new task on this thread. The caller goes on running.
///
/// The task gets a default stack when it first runs, so a queued task costs one small allocation.
/// If that stack cannot be allocated, the task fails as if it had panicked.
///
/// ```
/// use fiber_tasks::{run, spawn};
///
/// let word = String::from("moved");
/// assert_eq!(run(|| spawn(move || word.len()).join().unwrap()), 5);
/// ```
///
/// # Panics
///
/// Outside a task.
#[inline]
#[track_caller]
pub fn spawn<T: 'static>(f: impl FnOnce() -> T + 'static) -> JoinHandle<T> {
    JoinHandle::start(f, 0, None)
}

/// Spawns a task with a name, a priority or a chosen stack. The stack options are those of
/// [`fiber_context::Builder`].
///
/// ```
/// use fiber_tasks::{Builder, run};
///
/// let builder = Builder::new().stack_size(1 << 20);
/// let room = run(|| builder.spawn(fiber_context::stack::remaining).unwrap().join());
/// assert!(room.unwrap() > Some(1_000_000));
/// ```
#[derive(Debug, Default)]
#[must_use = "a builder does nothing until it spawns a task"]
pub struct Builder {
    stack: fiber_context::Builder,
    priority: i32,
    name: Option<String>,
}

impl Builder {
    /// The defaults: a guarded stack of 256 KiB, and priority zero.
    pub fn new() -> Self {
        Self::default()
    }

    /// See [`fiber_context::Builder::stack_size`].
    pub fn stack_size(self, bytes: usize) -> Self {
        Self { stack: self.stack.stack_size(bytes), ..self }
    }

    /// See [`fiber_context::Builder::allocator`].
    pub fn allocator(self, allocator: impl StackAllocator) -> Self {
        Self { stack: self.stack.allocator(allocator), ..self }
    }

    /// See [`fiber_context::Builder::track_high_water`].
    pub fn track_high_water(self) -> Self {
        Self { stack: self.stack.track_high_water(), ..self }
    }

    /// Names the task, for [`current`](crate::current), dumps, stall reports and panic messages.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Sets the priority that a [`Policy`](crate::Policy) sees. Under
    /// [`ByPriority`](crate::ByPriority), higher runs first.
    pub fn priority(self, priority: i32) -> Self {
        Self { priority, ..self }
    }

    /// As [`spawn`], but allocates the stack now.
    ///
    /// # Errors
    ///
    /// If the stack cannot be allocated.
    ///
    /// # Panics
    ///
    /// Outside a task.
    #[track_caller]
    pub fn spawn<T: 'static>(
        self,
        f: impl FnOnce() -> T + 'static,
    ) -> Result<JoinHandle<T>, StackError> {
        let handle = JoinHandle::start(f, self.priority, Some(scheduler::new_fiber(self.stack)?));
        handle.0.set_name(self.name);
        Ok(handle)
    }

    /// As [`Scope::spawn`], but allocates the stack now.
    ///
    /// # Errors
    ///
    /// If the stack cannot be allocated.
    #[track_caller]
    pub fn spawn_scoped<'scope, T: 'scope>(
        self,
        scope: &'scope Scope<'scope, '_>,
        f: impl FnOnce() -> T + 'scope,
    ) -> Result<ScopedJoinHandle<'scope, T>, StackError> {
        let handle = scope.start(f, self.priority, Some(scheduler::new_fiber(self.stack)?));
        handle.0.set_name(self.name);
        Ok(handle)
    }
}

/// A handle with which to join or cancel a task. Dropping it detaches the task, which runs on.
///
/// ```
/// use fiber_tasks::{run, spawn};
///
/// run(|| {
///     let (good, bad) = (spawn(|| 6 * 7), spawn(|| panic!("a bug")));
///     assert_eq!(good.join().unwrap(), 42);
///     assert!(bad.join().is_err());
/// });
/// ```
pub struct JoinHandle<T>(Handle<'static, T>);

impl<T: 'static> JoinHandle<T> {
    #[inline]
    #[track_caller]
    fn start(f: impl FnOnce() -> T + 'static, priority: i32, fiber: Option<TaskFiber>) -> Self {
        let body = BodyCell::new(f, false);
        let task = scheduler::add_task(body.clone(), priority, fiber);
        if scheduler::get().is_closing() {
            scheduler::cancel(Rc::clone(&task));
        }
        Self(Handle::new(task, body))
    }
}

impl<T> JoinHandle<T> {
    /// Blocks until the task has ended.
    ///
    /// # Errors
    ///
    /// The task's panic, or [`TaskCancelled`](crate::TaskCancelled).
    ///
    /// # Panics
    ///
    /// If it must block outside a task. Unwinds if the calling task is cancelled.
    #[inline(always)]
    #[track_caller]
    pub fn join(self) -> thread::Result<T> {
        self.0.join()
    }

    /// As [`join`](Self::join), for at most `timeout`.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fiber_tasks::{run, sleep, spawn};
    ///
    /// run(|| {
    ///     let slow = spawn(|| sleep(Duration::from_secs(60)));
    ///     slow.join_timeout(Duration::from_millis(1)).unwrap_err().cancel();
    /// });
    /// ```
    ///
    /// # Errors
    ///
    /// Gives the handle back if `timeout` passes first.
    #[track_caller]
    pub fn join_timeout(self, timeout: Duration) -> Result<thread::Result<T>, Self> {
        self.0.join_timeout(timeout).map_err(Self)
    }

    /// [Cancels](crate#cancellation) the task, and does not wait for it. A task that has not
    /// started yet never runs.
    pub fn cancel(&self) {
        self.0.cancel();
    }

    /// Whether the task has ended.
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    #[doc(hidden)]
    pub fn __join(&mut self, result: &mut Option<thread::Result<T>>) -> impl Branch {
        self.0.branch(result)
    }
}

/// The implementation of both [`JoinHandle`] and [`ScopedJoinHandle`].
pub(crate) struct Handle<'a, T> {
    task: TaskRef,
    /// `None` once the result has been taken.
    outcome: Option<Rc<dyn Outcome<T> + 'a>>,
}

impl<'a, T> Handle<'a, T> {
    #[inline]
    pub(crate) fn new(task: TaskRef, outcome: Rc<dyn Outcome<T> + 'a>) -> Self {
        Self { task, outcome: Some(outcome) }
    }

    #[inline(always)]
    #[track_caller]
    fn wait(&mut self, deadline: Option<Instant>) -> Result<(), TimedOut> {
        consume_budget();
        if self.is_finished() {
            return Ok(());
        }
        let me = current();
        self.task.joiner.set(Some(Rc::clone(&me)));
        // In the usual case, with no deadline and no interruption, block here without the general
        // loop.
        if deadline.is_some() || me.interrupted.get() {
            note_panic();
        } else {
            block(&me, Reason::Join);
            if self.is_finished() {
                return Ok(());
            }
        }
        TaskExit::wait(&self.task, deadline)
    }

    #[inline(always)]
    #[track_caller]
    pub(crate) fn join(mut self) -> thread::Result<T> {
        self.wait(None).expect("there is no deadline");
        // The task can be offered for reuse already: nothing below touches it, or can spawn
        // another.
        scheduler::get().recycle(&self.task);
        self.take_result()
    }

    #[inline(always)]
    #[track_caller]
    fn take_result(&mut self) -> thread::Result<T> {
        let result = self.outcome.take().and_then(|outcome| outcome.take());
        let result =
            result.expect("the task's result was taken, by `select!` or by the end of its scope");
        if result.as_ref().is_err_and(|payload| payload.is::<TaskCancelled>()) {
            cancel::unwind_if_newly_cancelled();
        }
        result
    }

    #[track_caller]
    pub(crate) fn join_timeout(mut self, timeout: Duration) -> Result<thread::Result<T>, Self> {
        if self.wait(deadline_after(timeout)).is_ok() { Ok(self.join()) } else { Err(self) }
    }

    pub(crate) fn branch(&mut self, result: &mut Option<thread::Result<T>>) -> impl Branch {
        JoinBranch { handle: self, result }
    }

    fn set_name(&self, name: Option<String>) {
        name.into_iter().for_each(|name| scheduler::get().set_name(&self.task, name));
    }

    pub(crate) fn cancel(&self) {
        scheduler::cancel(Rc::clone(&self.task));
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.task.finished.get()
    }
}

/// A wait for a task's end. If the task has ended by the time the waiter runs, the wait succeeds
/// even if the waiter is interrupted, so the result is not lost.
struct TaskExit<'a>(&'a TaskRef);

impl<'a> TaskExit<'a> {
    #[inline(never)]
    fn wait(task: &'a TaskRef, deadline: Option<Instant>) -> Result<(), TimedOut> {
        keep_blocking(&mut Self(task), Reason::Join, deadline)
    }
}

impl Branch for TaskExit<'_> {
    fn attempt(&mut self, _: &mut Context<'_>) -> bool {
        self.0.finished.get()
    }

    fn register(&mut self) -> bool {
        self.0.joiner.set(Some(current()));
        true
    }

    fn unregister(&mut self) -> bool {
        self.0.joiner.set(None);
        self.0.finished.get()
    }
}

/// The `join` branch of `select!`.
struct JoinBranch<'a, 'b, 'c, T> {
    handle: &'a mut Handle<'b, T>,
    result: &'c mut Option<thread::Result<T>>,
}

impl<T> Branch for JoinBranch<'_, '_, '_, T> {
    fn attempt(&mut self, _: &mut Context<'_>) -> bool {
        *self.result = self.is_ready().then(|| self.handle.take_result());
        self.result.is_some()
    }

    fn is_ready(&self) -> bool {
        self.handle.is_finished() && self.handle.outcome.is_some()
    }

    fn register(&mut self) -> bool {
        TaskExit(&self.handle.task).register()
    }

    fn unregister(&mut self) -> bool {
        TaskExit(&self.handle.task).unregister();
        false
    }
}

impl<T> Drop for Handle<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(outcome) = &self.outcome {
            outcome.detach();
        }
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").field("finished", &self.is_finished()).finish()
    }
}
