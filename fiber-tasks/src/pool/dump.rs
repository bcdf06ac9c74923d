//! A dump of all of a pool's threads. Each root task traces the tasks of its own thread.

use std::mem;
use std::time::Duration;

use super::shared::Shared;
use super::worker::Worker;
use crate::blocking::deadline_after;
use crate::scheduler::{self, Dump};
use crate::shared::{Sender, unbounded};
use crate::task::lock;

/// How long a thread has to begin its answer, before it is listed as stalled.
const TIME_TO_ANSWER: Duration = Duration::from_secs(1);

/// Gets `None` when the thread begins, as tracing many tasks takes a while, and then the dump.
pub(super) type Request = Sender<Option<Dump>>;

impl Shared {
    pub(super) fn dump(&self) -> Dump {
        let ask = |worker: &super::shared::Remote| {
            let ((request, answers), mut requests) = (unbounded(), lock(&worker.dump_requests));
            requests.retain(|earlier| !earlier.is_closed());
            requests.push(request);
            answers
        };
        let answers = Vec::from_iter(self.workers.iter().map(ask));
        self.wake_roots();
        let (mut dump, deadline) =
            (Dump::default(), deadline_after(TIME_TO_ANSWER).expect("it is timed"));
        for (worker, answers) in self.workers.iter().zip(answers) {
            match answers.recv_deadline(deadline).and_then(|_| answers.recv()) {
                Ok(Some(part)) => dump.merge(part),
                _ => dump.add_stalled(
                    worker.status.thread_name(),
                    worker.status.running().map(|(_, task)| task),
                ),
            }
        }
        dump
    }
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
