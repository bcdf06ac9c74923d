//! Scoped tasks, which may borrow from the code that spawns them, as with `std::thread::scope`.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::time::Duration;
use std::{fmt, mem, thread};

use crate::blocking::cancel::{self, Decision, Interruption};
use crate::blocking::region::as_cleanup;
use crate::blocking::{Branch, Interrupted, Reason, Until, try_block_on};
use crate::scheduler::{self, add_task, current};
use crate::spawn::Handle;
use crate::task::body::{Body, BodyCell, Payload, Remains, discard};
use crate::task::{TaskCancelled, TaskFiber, TaskRef, abort_on_unwind};

/// Runs `f` with a [`Scope`], whose tasks may borrow from the caller, and joins them all.
///
/// If `f` panics or the calling task is cancelled, the scope's tasks are cancelled first.
///
/// ```
/// let mut halves = [[3, 1, 2], [6, 5, 4]];
/// fiber_tasks::run(|| {
///     fiber_tasks::scope(|s| {
///         for half in &mut halves {
///             s.spawn(|| half.sort());
///         }
///     });
/// });
/// assert_eq!(halves, [[1, 2, 3], [4, 5, 6]]);
/// ```
///
/// # Panics
///
/// Outside a task. With the panic of `f`, or else of the first task that panicked and was not
/// joined. Unwinds if the calling task is cancelled.
#[track_caller]
// If this were inlined into a destructor, its `catch_unwind` would hide that destructor in the
// unwind tables, which `blocking::cancel` may consult.
#[inline(never)]
pub fn scope<'env, F, T>(f: F) -> T
where
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
{
    current();
    let scope =
        Scope { tasks: RefCell::default(), closing: Cell::new(false), lifetimes: PhantomData };
    let result = panic::catch_unwind(AssertUnwindSafe(|| f(&scope)));
    if result.is_err() {
        scope.cancel_all();
    }
    let (unjoined, interruption) =
        abort_on_unwind("a task scope could not wait for its tasks, which borrow from it", || {
            scope.join_all()
        });
    let value = match (result, unjoined.into_iter().next()) {
        (Err(payload), _) | (_, Some(payload)) => cancel::rethrow(payload),
        (Ok(value), None) => value,
    };
    // If this task is cancelled, the scope's tasks may have been cut short, so the value must not
    // be returned.
    if let Decision::Cancelled(cancellation) = cancel::current_decision() {
        cancellation.unwind();
    }
    if let Some(interruption) = interruption {
        interruption.unwind();
    }
    value
}

/// Spawns tasks that borrow. See [`scope`].
pub struct Scope<'scope, 'env: 'scope> {
    tasks: RefCell<Vec<ScopedTask>>,
    /// The tasks have been cancelled, and each new one is too.
    closing: Cell<bool>,
    lifetimes: PhantomData<(&'scope mut &'scope (), &'env mut &'env ())>,
}

struct ScopedTask {
    task: TaskRef,
    body: Rc<dyn Body>,
}

impl<'scope> Scope<'scope, '_> {
    /// As [`spawn`](crate::spawn), for a function that borrows.
    #[track_caller]
    pub fn spawn<T: 'scope>(
        &'scope self,
        f: impl FnOnce() -> T + 'scope,
    ) -> ScopedJoinHandle<'scope, T> {
        self.start(f, 0, None)
    }

    #[track_caller]
    #[allow(unsafe_code)]
    pub(crate) fn start<T: 'scope>(
        &'scope self,
        f: impl FnOnce() -> T + 'scope,
        priority: i32,
        fiber: Option<TaskFiber>,
    ) -> ScopedJoinHandle<'scope, T> {
        let typed = BodyCell::new(f, true);
        // SAFETY: only the lifetime changes. `scope` does not return or unwind until the task has
        // ended and its closure and result are gone from the body. An `Rc` that outlives `'scope`
        // therefore leads to nothing borrowed.
        let body = unsafe { mem::transmute::<Rc<dyn Body + 'scope>, Rc<dyn Body>>(typed.clone()) };
        let task = add_task(Rc::clone(&body), priority, fiber);
        let handle = Handle::new(Rc::clone(&task), typed);
        if self.closing.get() {
            handle.cancel();
        }
        let mut tasks = self.tasks.borrow_mut();
        let ended = if tasks.len() == tasks.capacity() { prune(&mut tasks) } else { Vec::new() };
        tasks.push(ScopedTask { task, body });
        drop(tasks);
        ended.iter().for_each(|scoped| discard(scoped.body.clear()));
        ScopedJoinHandle(handle)
    }

    fn cancel_all(&self) {
        if !self.closing.replace(true) {
            self.tasks
                .borrow()
                .iter()
                .for_each(|scoped| scheduler::cancel(Rc::clone(&scoped.task)));
        }
    }

    /// Waits for every task, and drops the results that were not taken.
    ///
    /// Returns the panics that no handle took, and the interruption, if any, for which the caller
    /// must now unwind. The panics are not dropped here, because their destructors could unwind
    /// while tasks are still running.
    fn join_all(&self) -> (Vec<Payload>, Option<Interruption>) {
        let (mut panics, mut interruption) = (Vec::new(), None);
        let mut finished = Vec::new();
        // The tasks, and the destructors of their results, may spawn more tasks at any time.
        loop {
            let newest = self.tasks.borrow().last().map(|scoped| Rc::clone(&scoped.task));
            match newest {
                Some(scoped) if scoped.finished.get() => {
                    finished.extend(self.tasks.borrow_mut().pop())
                }
                Some(scoped) => {
                    scoped.scope_owner.set(Some(current()));
                    let wait =
                        || try_block_on(&mut Until(|| scoped.finished.get()), Reason::Scope, None);
                    let waited = if interruption.is_some() { as_cleanup(wait) } else { wait() };
                    if let Err(Interrupted::Unwind(cause)) = waited {
                        interruption = Some(cause);
                        self.cancel_all();
                    }
                }
                // Results are dropped only once all tasks have ended, as one task may join another.
                None => match finished.pop() {
                    Some(scoped) if scoped.body.remains() == Remains::Nothing => {}
                    Some(scoped) => {
                        let panic = as_cleanup(|| scoped.body.clear());
                        panics.extend(panic.filter(|payload| !payload.is::<TaskCancelled>()));
                    }
                    None => break,
                },
            }
        }
        (panics, interruption)
    }
}

/// Removes the finished tasks whose result is gone, so that a long-lived scope does not grow
/// without bound.
///
/// Of the panics whose handle was dropped, only the first can be rethrown. The tasks that hold the
/// others are removed too, and returned so that the caller can drop those panics when `tasks` is no
/// longer borrowed.
fn prune(tasks: &mut Vec<ScopedTask>) -> Vec<ScopedTask> {
    let remains = |scoped: &ScopedTask| {
        if scoped.task.finished.get() { scoped.body.remains() } else { Remains::Result }
    };
    tasks.retain(|scoped| remains(scoped) != Remains::Nothing);
    let mut has_panic = false;
    let is_surplus = |scoped: &mut ScopedTask| {
        remains(scoped) == Remains::Panic && mem::replace(&mut has_panic, true)
    };
    let surplus = tasks.extract_if(.., is_surplus).collect();
    tasks.reserve(tasks.len());
    surplus
}

impl fmt::Debug for Scope<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").finish_non_exhaustive()
    }
}

/// A [`JoinHandle`](crate::JoinHandle) for a task of a [`Scope`], with the same methods.
///
/// ```
/// let words = ["one", "three"];
/// let length = fiber_tasks::run(|| {
///     fiber_tasks::scope(|s| s.spawn(|| words.concat().len()).join().unwrap())
/// });
/// assert_eq!(length, 8);
/// ```
pub struct ScopedJoinHandle<'scope, T>(pub(crate) Handle<'scope, T>);

impl<T> ScopedJoinHandle<'_, T> {
    /// Blocks until the task has ended.
    ///
    /// # Errors
    ///
    /// The task's panic, or [`TaskCancelled`].
    #[inline(always)]
    #[track_caller]
    pub fn join(self) -> thread::Result<T> {
        self.0.join()
    }

    /// As [`join`](Self::join), for at most `timeout`.
    ///
    /// # Errors
    ///
    /// Gives the handle back if `timeout` passes first.
    #[track_caller]
    pub fn join_timeout(self, timeout: Duration) -> Result<thread::Result<T>, Self> {
        self.0.join_timeout(timeout).map_err(Self)
    }

    /// Cancels the task, and does not wait for it.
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

impl<T> fmt::Debug for ScopedJoinHandle<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopedJoinHandle").field("finished", &self.is_finished()).finish()
    }
}
