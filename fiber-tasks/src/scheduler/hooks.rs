//! Turn hooks: user callbacks at the start and the end of each turn of a task.

use std::rc::Rc;

use super::{Scheduler, get};
use crate::task::{TaskRef, TurnHooks, abort_on_unwind};

pub(super) type MakeHooks = Rc<dyn Fn() -> Box<dyn TurnHooks>>;

/// Calls `f`. Each task of a [`run`](crate::run) inside `f` gets its own [`TurnHooks`] from `make`.
///
/// Use this for state that a library keeps in a thread-local, but that should follow the task: save
/// it when a turn ends, and restore it when the next begins. The feature `tracing` does so for that
/// crate's spans.
///
/// ```
/// use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
/// use fiber_tasks::{TurnHooks, run, with_turn_hooks, yield_now};
///
/// static TURNS: AtomicU32 = AtomicU32::new(0);
///
/// struct Count;
///
/// impl TurnHooks for Count {
///     fn begin_turn(&mut self) {}
///
///     fn end_turn(&mut self) {
///         TURNS.fetch_add(1, Relaxed);
///     }
/// }
///
/// with_turn_hooks(|| Count, || run(yield_now));
/// assert_eq!(TURNS.load(Relaxed), 2);
/// ```
///
/// # Panics
///
/// If this thread is running tasks already, or has hooks already.
#[track_caller]
pub fn with_turn_hooks<H: TurnHooks, T>(
    make: impl Fn() -> H + 'static,
    f: impl FnOnce() -> T,
) -> T {
    struct Remove;

    impl Drop for Remove {
        fn drop(&mut self) {
            get().make_hooks.take();
        }
    }

    assert!(!get().is_running(), "call `with_turn_hooks` around `run`, not in a task");
    assert!(
        get().make_hooks.borrow().is_none(),
        "this thread has hooks: let one value do both jobs"
    );
    get().make_hooks.replace(Some(Rc::new(move || Box::new(make()))));
    let _remove = Remove;
    f()
}

impl Scheduler {
    #[cold]
    pub(super) fn begin_turn(&self, task: &TaskRef) {
        #[cfg(feature = "tracing")]
        self.as_hook_of(task, || task.spans.take().enter());
        let Some(make) = self.make_hooks.borrow().clone() else { return };
        self.as_hook_of(task, || {
            task.extras().hooks.borrow_mut().get_or_insert_with(&*make).begin_turn()
        });
    }

    #[cold]
    pub(super) fn end_turn(&self, task: &TaskRef, is_last: bool) {
        self.as_hook_of(task, || {
            if let Some(extras) = task.extras_if_any() {
                let mut hooks = extras.hooks.borrow_mut();
                hooks.iter_mut().for_each(|hooks| hooks.end_turn());
                hooks
                    .take_if(|_| is_last)
                    .into_iter()
                    .for_each(|hooks| (drop(hooks), task.drop_locals()).0);
            }
            // The root task stays in its spans after its last turn: they were entered by the caller
            // of `run`.
            #[cfg(feature = "tracing")]
            if !is_last || task.index.get() > 0 {
                task.spans.set(
                    Some(fiber_context::__private::Spans::exit_all())
                        .filter(|_| !is_last)
                        .unwrap_or_default(),
                );
            }
        });
    }

    /// Calls `hook` on behalf of `task`. There is no current task meanwhile, so a hook that tries
    /// to block panics.
    fn as_hook_of(&self, task: &TaskRef, hook: impl FnOnce()) {
        let current = self.current.take();
        self.in_hook_of.set(Some(Rc::clone(task)));
        abort_on_unwind("a turn hook panicked, or tried to block", hook);
        self.in_hook_of.take();
        self.current.set(current);
    }
}
