//! Spreads long-lived tasks. A started task stays put, so a worker that has clearly more tasks than
//! another leaves the queued jobs to that one.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::worker::Worker;
use crate::scheduler;
use crate::task::Message;

/// How long jobs are left to another worker. Only time tells one that is stuck from one that is
/// busy, or that the system has taken off its core, which it does for a few milliseconds.
const MAX_DEFERRAL: Duration = Duration::from_millis(10);

thread_local! {
    static JOINING: Cell<usize> = const { Cell::new(0) };
}

/// How many of this thread's tasks are in [`while_joining`].
pub(super) fn joining() -> usize {
    JOINING.get()
}

/// Runs `wait`, a wait for another job, during which the task does not count as load. Otherwise the
/// inner nodes of a recursion would make a worker look full. `wait` must not unwind or suspend a
/// generator.
pub(super) fn while_joining<R>(wait: impl FnOnce() -> R) -> R {
    JOINING.set(JOINING.get() + 1);
    let result = wait();
    JOINING.set(JOINING.get() - 1);
    result
}

fn load() -> usize {
    scheduler::get().task_count().saturating_sub(1 + joining())
}

#[derive(Default)]
pub(super) struct Balance {
    /// The load before the last job was started.
    load_before: Cell<usize>,
    /// When the jobs that are queued now stop being left to others.
    deferral_ends: Cell<Option<Instant>>,
}

impl Balance {
    pub(super) fn note_start(&self) {
        self.load_before.set(load());
    }
}

impl Worker {
    pub(super) fn publish_load(&self) {
        self.remote().load.store(load(), Relaxed);
    }

    /// Until when this worker leaves the queued jobs to another, which it wakes for them.
    ///
    /// It takes them itself if one of its tasks has ended since it last started one. So a worker with
    /// many idle tasks still helps with short jobs.
    pub(super) fn defers_until(&self) -> Option<Instant> {
        let (own, registry, ends) = (load(), &self.registry, &self.balance.deferral_ends);
        let loads = registry.workers.iter().map(|worker| worker.load.load(Relaxed)).enumerate();
        // A lead of a few tasks, or of a sixteenth, is not worth a wait.
        let lighter = (own > self.balance.load_before.get() && own >= 3 && self.round.get() == 0)
            .then(|| loads.filter(|&(index, _)| index != self.index).min_by_key(|&(_, load)| load))
            .flatten()
            .filter(|&(_, least)| least + 3.max(own / 16) <= own && registry.has_jobs());
        let Some((lighter, _)) = lighter else {
            ends.set(None);
            return None;
        };
        let now = Instant::now();
        ends.update(|end| end.or(Some(now + MAX_DEFERRAL)));
        if registry.idle.remove(lighter) {
            registry.workers[lighter].mailbox.post(Message::Unpark);
        }
        ends.get().filter(|&end| now < end)
    }
}
