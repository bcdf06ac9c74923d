//! A dump of all of a pool's threads. Each root task traces the tasks of its own thread.

use std::pin::pin;
use std::sync::Arc;
use std::task::Context;
use std::time::{Duration, Instant};
use std::{mem, thread};

use super::registry::{Registry, Remote};
use super::worker::Worker;
use crate::blocking::{block_task_or_thread, block_thread, deadline_after};
use crate::scheduler::{self, Dump};
use crate::shared::{Receiver, Sender, unbounded};
use crate::task::{Reason, lock};

/// How long a thread has to begin its answer, before it is listed as stalled.
const TIME_TO_ANSWER: Duration = Duration::from_secs(1);

/// Gets `None` when the thread begins, as tracing many tasks takes a while, and then the dump.
pub(super) type Request = Sender<Option<Dump>>;

impl Registry {
    pub(super) fn dump(self: &Arc<Self>) -> Dump {
        let own = Worker::of(self).map(|worker| worker.index);
        let others = || self.workers.iter().enumerate().filter(|(index, _)| Some(*index) != own);
        let ask = |(_, worker): (_, &Remote)| {
            let ((request, answers), mut requests) = (unbounded(), lock(&worker.dump_requests));
            requests.retain(|earlier| !earlier.is_closed());
            requests.push(request);
            answers
        };
        let answers = Vec::from_iter(others().map(ask));
        self.wake_roots();
        let mut dump = own.map_or_else(Dump::default, |_| scheduler::get().dump(1));
        let deadline = deadline_after(TIME_TO_ANSWER);
        for ((_, worker), answers) in others().zip(answers) {
            match receive(&answers, deadline).and_then(|_| receive(&answers, None)) {
                Some(Some(part)) => dump.merge(part),
                _ => dump.add_stalled(
                    worker.status.thread_name(),
                    worker.status.running().map(|(_, task)| task),
                ),
            }
        }
        dump
    }
}

/// In a panic hook no other task may run, as a panic of that one would abort.
fn receive<T>(answers: &Receiver<T>, deadline: Option<Instant>) -> Option<T> {
    let mut answer = pin!(answers.recv_async());
    let poll = |context: &mut Context<'_>| answer.as_mut().poll(context);
    match thread::panicking() {
        true => block_thread(poll, deadline),
        false => block_task_or_thread(Reason::Job, deadline, poll),
    }
    .ok()?
    .ok()
}

impl Worker {
    /// For the root task, which leaves itself out.
    pub(super) fn answer_dump_requests(&self) {
        let requests = mem::take(&mut *lock(&self.remote().dump_requests));
        for request in
            Vec::from_iter(requests.iter().filter(|request| request.try_send(None).is_ok()))
        {
            _ = request.try_send(Some(scheduler::get().dump(1)));
        }
    }
}
