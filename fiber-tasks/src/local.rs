//! Task-local values.

use std::any::Any;
use std::rc::Rc;
use std::{fmt, ptr};

use crate::scheduler::{self, NOT_IN_A_TASK};

/// Declares statics of which each task has its own value, as `thread_local!` does for threads.
///
/// A value is made when a task first uses it, and dropped by that task when it ends.
///
/// ```
/// use std::cell::Cell;
/// use fiber_tasks::{run, spawn, task_local};
///
/// task_local! {
///     static REQUEST: Cell<u32> = Cell::new(0);
/// }
///
/// run(|| {
///     REQUEST.with(|request| request.set(7));
///     assert_eq!(spawn(|| REQUEST.with(Cell::get)).join().unwrap(), 0);
///     assert_eq!(REQUEST.with(Cell::get), 7);
/// });
/// ```
#[macro_export]
macro_rules! task_local {
    ($($(#[$attribute:meta])* $visibility:vis static $name:ident: $type:ty = $value:expr);* $(;)?) => {$(
        $(#[$attribute])*
        $visibility static $name: $crate::LocalKey<$type> = $crate::LocalKey::__new(|| $value);
    )*};
}

/// A key for a task-local value. See [`task_local!`] for an example.
pub struct LocalKey<T> {
    initial: fn() -> T,
    /// A key is identified by its address. This puts the static in writable memory, where no linker
    /// merges it with an equal one.
    _identity: std::sync::atomic::AtomicBool,
}

impl<T: 'static> LocalKey<T> {
    #[doc(hidden)]
    pub const fn __new(initial: fn() -> T) -> Self {
        Self { initial, _identity: std::sync::atomic::AtomicBool::new(false) }
    }

    /// Calls `f` with the running task's value. `f` may block.
    ///
    /// # Panics
    ///
    /// Outside a task, and in a destructor that runs during or after the drop of this value.
    #[track_caller]
    pub fn with<R>(&'static self, f: impl FnOnce(&T) -> R) -> R {
        let task = scheduler::get().current_or_hooked().expect(NOT_IN_A_TASK);
        let key = ptr::from_ref(self).cast();
        let locals = &task.extras().locals.0;
        let known =
            locals.borrow().iter().find(|local| local.0 == key).map(|local| local.1.clone());
        let value = known
            .unwrap_or_else(|| {
                let value: Option<Rc<dyn Any>> = Some(Rc::new((self.initial)()));
                locals.borrow_mut().push((key, value.clone()));
                value
            })
            .expect("used a task-local during or after its destruction");
        f(value.downcast_ref().expect("a key has one type"))
    }
}

impl<T> fmt::Debug for LocalKey<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalKey").finish_non_exhaustive()
    }
}
