//! Fork and join, with tasks that borrow.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::time::Duration;
use std::{fmt, mem, thread};

use crate::blocking::{block_shielded, deadline_after};
use crate::job::{Call, Job, Payload};
use crate::scheduler::{admit, current};
use crate::spawn::Handle;
use crate::task::TaskRef;
use crate::{Cancelled, TimedOut, abort, cancel};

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
pub fn scope<'env, F, T>(f: F) -> T
where
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
{
    current();
    let scope =
        Scope { members: RefCell::default(), closing: Cell::new(false), lifetimes: PhantomData };
    let result = panic::catch_unwind(AssertUnwindSafe(|| f(&scope)));
    if result.is_err() {
        scope.cancel_all();
    }
    let unjoined =
        panic::catch_unwind(AssertUnwindSafe(|| scope.join_all())).unwrap_or_else(|_| {
            abort("a task scope could not wait for its tasks, which borrow from it")
        });
    match (result, unjoined.into_iter().next()) {
        (Err(payload), _) | (_, Some(payload)) => panic::resume_unwind(payload),
        // Its tasks may have been cut short, so the result must not be used.
        (Ok(_), None) if scope.closing.get() && !thread::panicking() => cancel::unwind(&current()),
        (Ok(value), None) => value,
    }
}

/// Spawns tasks that borrow. See [`scope`].
pub struct Scope<'scope, 'env: 'scope> {
    members: RefCell<Vec<Member>>,
    closing: Cell<bool>,
    lifetimes: PhantomData<(&'scope mut &'scope (), &'env mut &'env ())>,
}

struct Member {
    task: TaskRef,
    job: Rc<dyn Job>,
}

impl<'scope> Scope<'scope, '_> {
    /// As [`spawn`](crate::spawn), for a function that borrows.
    #[track_caller]
    #[allow(unsafe_code)]
    pub fn spawn<T: 'scope>(
        &'scope self,
        f: impl FnOnce() -> T + 'scope,
    ) -> ScopedJoinHandle<'scope, T> {
        let call = Call::new(f, true);
        // SAFETY: only the lifetime changes. `scope` does not end before the task has, and empties
        // its job then, so a reference that is left afterwards leads to nothing borrowed.
        let job = unsafe { mem::transmute::<Rc<dyn Job + 'scope>, Rc<dyn Job>>(call.clone()) };
        let task = admit(Rc::clone(&job), 0, None);
        let handle = Handle::new(Rc::clone(&task), call);
        if self.closing.get() {
            handle.cancel();
        }
        let mut members = self.members.borrow_mut();
        if members.len() == members.capacity() {
            members.retain(|member| !member.task.finished.get() || !member.job.is_spent());
            let kept = members.len();
            members.reserve(kept);
        }
        members.push(Member { task, job });
        ScopedJoinHandle(handle)
    }

    fn cancel_all(&self) {
        self.closing.set(true);
        self.members.borrow().iter().for_each(|member| cancel::request(Rc::clone(&member.task)));
    }

    /// Returns the panics that no handle took. Their destructors must not run before the end.
    fn join_all(&self) -> Vec<Payload> {
        let mut panics = Vec::new();
        let mut finished = Vec::new();
        // Members, and the destructors of their results, may spawn more at any time.
        loop {
            let newest = self.members.borrow().last().map(|member| Rc::clone(&member.task));
            match newest {
                Some(member) if member.finished.get() => {
                    finished.extend(self.members.borrow_mut().pop())
                }
                Some(member) => {
                    let me = current();
                    member.scope_owner.set(Some(Rc::clone(&me)));
                    block_shielded(&me, || member.finished.get(), || self.cancel_all());
                }
                // Only now, as one member may join another.
                None => match finished.pop() {
                    Some(member) => panics
                        .extend(member.job.empty().filter(|payload| !payload.is::<Cancelled>())),
                    None => break,
                },
            }
        }
        panics
    }
}

impl fmt::Debug for Scope<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").finish_non_exhaustive()
    }
}

/// A [`JoinHandle`](crate::JoinHandle) for a task of a [`Scope`], with the same methods.
#[derive(Debug)]
pub struct ScopedJoinHandle<'scope, T>(Handle<'scope, T>);

impl<T> ScopedJoinHandle<'_, T> {
    /// Blocks until the task has ended.
    ///
    /// # Errors
    ///
    /// The task's panic, or [`Cancelled`].
    #[inline(always)]
    #[track_caller]
    pub fn join(self) -> thread::Result<T> {
        self.0.join()
    }

    /// Blocks until the task has ended, so that [`join`](Self::join) will not.
    ///
    /// # Errors
    ///
    /// If `timeout` passes first.
    #[track_caller]
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<(), TimedOut> {
        self.0.wait(deadline_after(timeout))
    }

    /// Cancels the task, and does not wait for it.
    pub fn cancel(&self) {
        self.0.cancel();
    }

    /// Whether the task has ended.
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}
