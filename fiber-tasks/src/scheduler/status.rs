//! What other threads can read of a scheduler, even while it is stuck. Only a pool's threads and
//! the runs that have asked for it keep this up to date.

use std::collections::HashMap;
use std::panic::Location;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};
use std::{ptr, thread};

use super::Scheduler;
use crate::task::{Task, TaskId, TaskInfo, fill, lock};

/// Only the scheduler's thread writes it.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Status {
    pub(crate) turns: AtomicU64,
    /// The id of the running task, or zero between turns.
    running: AtomicU64,
    spawned_at: AtomicPtr<Location<'static>>,
    pub(crate) live: AtomicUsize,
    pub(crate) ready: AtomicUsize,
    names: Mutex<HashMap<TaskId, Arc<str>>>,
    /// The thread's busy time up to its last sleep, and when it woke, unless it is still asleep.
    awake: Mutex<(Duration, Option<Instant>)>,
    thread: OnceLock<thread::Thread>,
}

impl Status {
    /// The running task, and the number of its turn. `None` while the scheduler is idle.
    ///
    /// While turns change quickly, this may mix the parts of two tasks.
    #[allow(unsafe_code)]
    pub(crate) fn running(&self) -> Option<(u64, TaskInfo)> {
        let turn = self.turns.load(Acquire);
        let id = TaskId::new(self.running.load(Relaxed))?;
        // SAFETY: the pointer is null, or comes from a `&'static Location`.
        let spawned_at = unsafe { self.spawned_at.load(Relaxed).as_ref() }?;
        Some((turn, TaskInfo { id, name: lock(&self.names).get(&id).cloned(), spawned_at }))
    }

    pub(crate) fn thread_name(&self) -> String {
        self.thread.get().and_then(thread::Thread::name).unwrap_or("<unnamed>").to_owned()
    }

    pub(crate) fn busy_time(&self) -> Duration {
        let (before, since) = *lock(&self.awake);
        before + since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub(super) fn set_awake(&self, is_awake: bool) {
        let (now, (before, since)) = (Instant::now(), &mut *lock(&self.awake));
        *before += since.map_or(Duration::ZERO, |since| now - since);
        *since = is_awake.then_some(now);
        self.running.store(0, Relaxed);
    }

    pub(super) fn forget_name(&self, task: &Task) {
        lock(&self.names).remove(&task.id());
    }
}

impl Scheduler {
    /// Keeps `status` up to date for the rest of the run.
    pub(crate) fn publish_to(&self, status: Arc<Status>) {
        status.thread.get_or_init(thread::current);
        status.set_awake(true);
        self.status.set(Some(status));
        self.tasks().iter().for_each(|task| self.publish_name(task));
        self.has_status.set(true);
        self.publish_turn();
    }

    /// The status. The first call starts keeping it up to date.
    pub(crate) fn status(&self) -> Arc<Status> {
        if self.with_status(|_| ()).is_none() {
            self.publish_to(Arc::default());
        }
        self.publish_counts();
        crate::task::peek(&self.status).expect("it was just set")
    }

    #[inline(always)]
    pub(super) fn with_status<R>(&self, action: impl FnOnce(&Status) -> R) -> Option<R> {
        let status = self.status.take();
        let result = status.as_deref().map(action);
        fill(&self.status, status);
        result
    }

    pub(crate) fn set_name(&self, task: &Task, name: String) {
        task.extras().name.set(Some(name.into()));
        self.publish_name(task);
    }

    fn publish_name(&self, task: &Task) {
        if let Some(name) = task.info().name {
            self.with_status(|status| lock(&status.names).insert(task.id(), name));
        }
    }

    /// Records that a turn of the current task begins.
    #[inline(always)]
    pub(super) fn publish_turn(&self) {
        #[cold]
        fn publish(scheduler: &Scheduler) {
            let publish = |status: &Status, task: &Task| {
                status.running.store(task.id.get(), Relaxed);
                status.spawned_at.store(ptr::from_ref(task.spawned_at()).cast_mut(), Relaxed);
                status.live.store(scheduler.task_count(), Relaxed);
                status.ready.store(scheduler.ready_count(), Relaxed);
                status.turns.store(status.turns.load(Relaxed) + 1, Release);
            };
            scheduler.with_status(|status| scheduler.map_current(|task| publish(status, task)));
        }
        if self.has_status.get() {
            publish(self);
        }
    }

    pub(super) fn publish_counts(&self) {
        self.with_status(|status| {
            status.live.store(self.task_count(), Relaxed);
            status.ready.store(self.ready_count(), Relaxed);
        });
    }
}
