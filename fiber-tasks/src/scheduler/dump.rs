//! Every task's state and backtrace.
//!
//! A backtrace can only be captured on the stack that it describes. So the dump *visits* each
//! suspended task: it switches to it, injects [`receive_visits`] with `resume_with`, and gets
//! control back without the task's own code running. That function stays on the task's stack until
//! its next turn, and serves later dumps too.

mod format;

use std::backtrace::Backtrace;
use std::cell::Cell;
use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::mem;
use std::panic::Location;
use std::rc::Rc;

use fiber_context::__private::scheduling::call_sites;
use fiber_context::stack::with_room;

use super::Scheduler;
use crate::task::{Reason, State, SwitchGuard, TaskFiber, TaskInfo, TaskRef};

/// The stack that a backtrace needs: for the system's unwinder, and the dynamic linker that it may
/// call.
const ROOM_TO_TRACE: usize = 16 * 1024;

/// The tasks of a run or a pool at one moment. See [`dump`](crate::dump) for an example.
///
/// It is displayed as groups of tasks that were spawned in one place and have the same state and
/// backtrace. A large group names only its first tasks, unless the format is `{:#}`. Symbols are
/// looked up when it is first displayed, which blocks the thread for a while.
#[derive(Default)]
pub struct Dump {
    groups: HashMap<Key, Group>,
    /// The names of the threads that did not answer, each with its running task.
    stalled: Vec<(String, Option<TaskInfo>)>,
}

/// What the tasks of one group have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    activity: Activity,
    spawned_at: &'static Location<'static>,
    /// A hash of the call sites.
    trace: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Activity {
    Running,
    Ready,
    Unstarted,
    Blocked(Reason),
}

struct Group {
    tasks: Vec<TaskInfo>,
    backtrace: Option<Backtrace>,
}

impl Dump {
    /// Every task that it lists, in no particular order.
    pub fn tasks(&self) -> impl Iterator<Item = &TaskInfo> {
        let stalled = self.stalled.iter().flat_map(|(_, task)| task);
        self.groups.values().flat_map(|group| &group.tasks).chain(stalled)
    }

    pub(crate) fn merge(&mut self, other: Self) {
        for (key, Group { tasks, backtrace }) in other.groups {
            self.groups
                .entry(key)
                .or_insert(Group { tasks: Vec::new(), backtrace })
                .tasks
                .extend(tasks);
        }
    }

    pub(crate) fn add_stalled(&mut self, thread: String, task: Option<TaskInfo>) {
        self.stalled.push((thread, task));
    }
}

impl Scheduler {
    /// Leaves out the first `skipped` tasks.
    pub(crate) fn dump(&self, skipped: usize) -> Dump {
        let mut dump = Dump::default();
        for task in self.tasks().into_iter().skip(skipped) {
            let is_current = self.current_is(|me| std::ptr::eq(me, &*task));
            let activity = match task.state.get().blocked_on() {
                Some(reason) => Activity::Blocked(reason),
                None if is_current => Activity::Running,
                None if task.has_started() => Activity::Ready,
                None => Activity::Unstarted,
            };
            let hash = || BuildHasherDefault::<DefaultHasher>::default().hash_one(call_sites());
            let trace = on_stack_of(&task, hash).unwrap_or(0);
            let group = dump.groups.entry(Key { activity, spawned_at: task.spawned_at(), trace });
            let new = || Group {
                tasks: Vec::new(),
                backtrace: on_stack_of(&task, Backtrace::force_capture),
            };
            group.or_insert_with(new).tasks.push(task.info());
            if let Activity::Blocked(reason) = activity {
                // Restart its idle time, so that a later sweep frees the stack pages that the trace
                // has touched.
                task.state.set(State::Blocked(reason));
            }
        }
        dump
    }
}

/// Calls `f` on the stack of `task`. `None` if the task has not started, or there is no stack space
/// for the call.
fn on_stack_of<T: 'static>(task: &TaskRef, f: fn() -> T) -> Option<T> {
    let call = move || std::panic::catch_unwind(|| with_room(ROOM_TO_TRACE, f)).ok();
    if !task.has_started() {
        return None;
    }
    // Only the task on whose stack this runs has no fiber.
    let Some(fiber) = task.fiber.take() else { return call() };
    let (result, extras) = (Rc::new(Cell::new(None)), task.extras());
    let kept = Rc::clone(&result);
    extras.visit.set(Some(Box::new(move || kept.set(call()))));
    // The task does not pass its fiber back, but stores it in `task.fiber`.
    mem::forget(if extras.is_visited.replace(true) {
        fiber.resume(SwitchGuard)
    } else {
        let task = Rc::clone(task);
        fiber.resume_with(move |visitor| receive_visits(&task, visitor))
    });
    result.take()
}

/// Runs on a suspended task's stack: calls the function of each visit, and switches back to the
/// visitor.
///
/// A visitor passes its fiber along, and the scheduler does not. So a switch without one is the
/// task's next turn, and this returns it as the result of the switch that had suspended the task.
fn receive_visits(task: &TaskRef, mut visitor: TaskFiber) -> (Option<TaskFiber>, SwitchGuard) {
    loop {
        task.extras().visit.take().into_iter().for_each(|visit| visit());
        match visitor.resume_into(&task.fiber, SwitchGuard) {
            (Some(next), guard) => (visitor, _) = (next, mem::forget(guard)),
            turn => {
                task.extras().is_visited.set(false);
                return turn;
            }
        }
    }
}
