//! Model checks of the hand-written synchronisation. Each module includes the source itself, with
//! loom's types in place of std's. A lost wake-up shows as a deadlock.
#![cfg(not(behaviour_only))]
#![allow(dead_code, reason = "the models leave some of the included functions unused")]

#[path = "../src/pool/idle.rs"]
mod idle;
#[path = "../src/task/mailbox.rs"]
mod mailbox;
#[path = "../src/shared/permits.rs"]
mod permits;
#[path = "../src/shared/queue.rs"]
mod queue;
#[path = "../src/shared/small_map.rs"]
mod small_map;

mod primitives {
    pub(super) use loom::sync::atomic::{AtomicBool, fence};
    pub(super) use loom::sync::{Condvar, Mutex, MutexGuard};
}

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::{Poll, Waker};

use fiber_tasks::shared::{RecvError, SendError};
use loom::cell::Cell;
use loom::sync::atomic::{AtomicBool, AtomicUsize};
use loom::thread;

use idle::IdleWorkers;
use mailbox::Mailbox;
use permits::{Permits, State};
use queue::{Queue, Receiving, Sending};

fn check(model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(model);
}

fn block_on<T>(mut poll: impl FnMut(&Waker) -> Poll<T>) -> T {
    loom::future::block_on(poll_fn(|context| poll(context.waker())))
}

/// Runs `work` on a thread of the model, with `state`.
fn beside<S: 'static, T: 'static>(
    state: &Arc<S>,
    work: impl FnOnce(&S) -> T + 'static,
) -> thread::JoinHandle<T> {
    let state = Arc::clone(state);
    thread::spawn(move || work(&state))
}

#[test]
fn a_sleeper_gets_all_its_mail() {
    check(|| {
        let (mailbox, mut total) = (Arc::new(Mailbox::new()), 0);
        [1, 2].into_iter().for_each(|n| _ = beside(&mailbox, move |mailbox| mailbox.post(n)));
        while total < 3 {
            let mut mail = Vec::new();
            mailbox.sleep(None);
            mailbox.collect(&mut mail);
            total += mail.iter().sum::<u32>();
        }
        assert!(total == 3 && !mailbox.has_messages());
    });
}

/// The steps of `Worker::park`. A flag for each job stands in for the deque, and is as weakly ordered.
struct Pool {
    idle: IdleWorkers,
    mailboxes: [Mailbox<()>; 2],
    is_queued: [AtomicBool; 2],
    stolen: [AtomicUsize; 2],
}

impl Pool {
    fn new() -> Arc<Self> {
        let (is_queued, stolen) = Default::default();
        let mailboxes = [Mailbox::new(), Mailbox::new()];
        Arc::new(Self { idle: IdleWorkers::new(), mailboxes, is_queued, stolen })
    }

    fn wake_one(&self) {
        self.idle.pop().into_iter().for_each(|worker| self.mailboxes[worker].post(()));
    }

    fn push(&self, job: usize) {
        self.is_queued[job].store(true, Release);
        self.wake_one();
    }

    fn has(&self, job: usize) -> bool {
        self.is_queued[job].load(Acquire) && self.stolen[job].load(Relaxed) == 0
    }

    /// Takes one job, which then keeps the worker busy for good.
    fn work(&self, worker: usize) -> usize {
        let (steal, mut was_idle) =
            (|&job: &usize| self.has(job) && self.stolen[job].fetch_add(1, Relaxed) == 0, false);
        let has_jobs = || (0..2).any(|job| self.has(job));
        loop {
            if let Some(job) = (0..2).find(steal) {
                if was_idle && has_jobs() {
                    self.wake_one();
                }
                return job;
            }
            self.idle.enter(worker);
            was_idle = true;
            if !has_jobs() {
                self.mailboxes[worker].sleep(None);
                self.mailboxes[worker].collect(&mut Vec::new());
            }
            self.idle.remove(worker);
        }
    }
}

#[test]
fn a_job_wakes_a_worker_that_is_falling_asleep() {
    check(|| {
        let pool = Pool::new();
        let worker = beside(&pool, |pool| pool.work(0));
        pool.push(1);
        assert_eq!(worker.join().unwrap(), 1);
    });
}

#[test]
fn two_jobs_are_stolen_by_two_workers() {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(2);
    builder.check(|| {
        let pool = Pool::new();
        let workers = [0, 1].map(|index| beside(&pool, move |pool| pool.work(index)));
        (0..2).for_each(|job| pool.push(job));
        assert_eq!(workers.map(|worker| worker.join().unwrap()).iter().sum::<usize>(), 1);
    });
}

#[allow(clippy::arc_with_non_send_sync, reason = "loom's threads are all on one")]
fn permits_and_value(free: usize) -> Arc<(Permits, Cell<u32>)> {
    Arc::new((Permits(primitives::Mutex::new(State::new(free))), Cell::new(0)))
}

fn holding<T>(permits: &Permits, count: usize, work: impl FnOnce() -> T) -> T {
    let mut acquire = permits.acquire(count);
    block_on(|waker| acquire.poll(waker));
    (work(), permits.release(count)).0
}

#[test]
fn a_writer_excludes_readers() {
    check(|| {
        let lock = permits_and_value(2);
        let readers =
            [(); 2].map(|()| beside(&lock, |(permits, value)| holding(permits, 1, || value.get())));
        holding(&lock.0, 2, || lock.1.set(7));
        assert!(readers.into_iter().all(|reader| [0, 7].contains(&reader.join().unwrap())));
        assert_eq!(lock.0.free(), 2);
    });
}

#[test]
fn a_waiter_that_gives_up_loses_no_permit_and_no_wake_up() {
    check(|| {
        let lock = permits_and_value(0);
        let mut impatient = lock.0.acquire(1);
        assert!(impatient.poll(Waker::noop()).is_pending());
        let patient = beside(&lock, |(permits, value)| holding(permits, 1, || value.get()));
        let holder = beside(&lock, |(permits, value)| (value.set(7), permits.release(1)).1);
        drop(impatient);
        holder.join().unwrap();
        assert_eq!((patient.join().unwrap(), lock.0.free()), (7, 1));
    });
}

fn send(queue: &Queue<u32>, value: u32) -> Result<(), SendError<u32>> {
    let mut sending = Sending::new(queue, Some(value));
    block_on(|waker| sending.poll(waker))
}

fn receive(queue: &Queue<u32>) -> Result<u32, RecvError> {
    let mut receiving = Receiving::new(queue);
    block_on(|waker| receiving.poll(waker))
}

#[test]
fn a_value_is_received_or_comes_back_when_the_channel_closes() {
    for capacity in [0, 1] {
        check(move || {
            let queue = Arc::new(Queue::new(capacity));
            let sender =
                beside(&queue, |queue| [1, 2].map(|value| send(queue, value).ok().map(|()| value)));
            beside(&queue, Queue::close);
            let received = Vec::from_iter(std::iter::from_fn(|| receive(&queue).ok()));
            assert!(sender.join().unwrap().into_iter().flatten().eq(received));
        });
    }
}

#[test]
fn a_receiver_that_gives_up_loses_no_value() {
    check(|| {
        let queue = Arc::new(Queue::new(0));
        let mut impatient = Receiving::new(&queue);
        assert!(impatient.poll(Waker::noop()).is_pending());
        let (patient, sender) = (beside(&queue, receive), beside(&queue, |queue| send(queue, 7)));
        drop(impatient);
        assert_eq!((sender.join().unwrap(), patient.join().unwrap()), (Ok(()), Ok(7)));
    });
}

#[test]
fn only_one_channel_serves_a_select() {
    check(|| {
        let (queues, selected) =
            ([0, 0].map(|room| Arc::new(Queue::new(room))), queue::Selected::default());
        let mut branches = queues.each_ref().map(|queue| Receiving::new(queue));
        assert!(branches.iter_mut().all(|branch| branch.register(Waker::noop(), selected.clone())));
        let senders =
            queues.each_ref().map(|queue| beside(queue, |queue| queue.try_send(7).is_ok()));
        let received = branches.each_mut().map(|branch| branch.unregister().is_some());
        assert_eq!(senders.map(|sender| sender.join().unwrap()), received);
        assert_ne!(received, [true; 2]);
    });
}
