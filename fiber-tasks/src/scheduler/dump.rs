//! Every task's state and backtrace.
//!
//! A suspended task is traced on its own stack, by a function that `resume_with` injects there. That
//! function then suspends the task again, and stays on the stack to serve later dumps.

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

/// What the system's unwinder needs, with the dynamic linker beneath it.
const ROOM_TO_TRACE: usize = 16 * 1024;

/// The tasks of a run or a pool at one moment. [`dump`](crate::dump) makes it.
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
                // So that a sweep takes back the pages that the trace has touched.
                task.state.set(State::Blocked(reason));
            }
        }
        dump
    }
}

/// Calls `f` on the stack of `task`, unless that has not started or no room can be had.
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
    // The task hands back no handle, but stores it.
    mem::forget(if extras.is_visited.replace(true) {
        fiber.resume(SwitchGuard)
    } else {
        let task = Rc::clone(task);
        fiber.resume_with(move |visitor| receive_visits(&task, visitor))
    });
    result.take()
}

/// Returns, as the task's pending switch, when it gets its next turn. That comes with no handle.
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
