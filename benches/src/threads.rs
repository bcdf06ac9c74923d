//! Tasks that wake each other across the two threads of a pool, beside tokio's on two of its own.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use fiber_tasks::pool::Pool;
use fiber_tasks::{shared, wait, yield_now};
use tokio::runtime::{Builder, Runtime};
use tokio::sync as tokio_sync;

use crate::{Workload, requeue, timed};

const CLIENTS: u64 = 100;
const LOCKERS: u64 = 50;

/// One in so many holders of the lock yields meanwhile.
const LOCKS_PER_YIELD: u64 = 8;

static POOL: LazyLock<Pool> = LazyLock::new(|| Pool::new(2).unwrap());
static TOKIO: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap());

pub(crate) fn workloads() -> Vec<Workload> {
    let beside_tokio =
        |name, own, tokio| Workload::new(name, &[("fiber-tasks", own), ("tokio", tokio)]);
    vec![
        beside_tokio("two threads, a round trip between two tasks", turns, tokio_turns),
        Workload::new(
            "two threads, an actor answers each of 100 clients",
            &[
                ("fiber-tasks, a reply channel for each client", actor::<true>),
                ("fiber-tasks, one for each request", actor::<false>),
                ("tokio, a oneshot for each request", tokio_actor),
            ],
        ),
        beside_tokio("two threads, each of 50 tasks takes one lock", lock, tokio_lock),
    ]
}

/// Times `count` tasks from their start to their end.
fn in_pool<F: FnOnce() + Send + 'static>(count: u64, mut make: impl FnMut() -> F) -> Duration {
    timed(|| {
        let tasks = Vec::from_iter((0..count).map(|_| POOL.spawn(make())));
        tasks.into_iter().for_each(|task| task.join().unwrap());
    })
}

fn in_tokio<F>(count: u64, mut make: impl FnMut() -> F) -> Duration
where
    F: Future<Output = ()> + Send + 'static,
{
    timed(|| {
        let tasks = Vec::from_iter((0..count).map(|_| TOKIO.spawn(make())));
        tasks.into_iter().for_each(|task| TOKIO.block_on(task).unwrap());
    })
}

/// A server and its client. Both runtimes get these, so that only the wake-ups differ.
fn conversation(rounds: u64) -> (impl Future<Output = ()>, impl Future<Output = ()>) {
    let [(ask, asked), (answer, answered)] = [1, 1].map(async_channel::bounded);
    let server = async move {
        while let Ok(n) = asked.recv().await {
            answer.send(n).await.unwrap();
        }
    };
    let client = async move {
        for n in 0..rounds {
            ask.send(n).await.unwrap();
            assert_eq!(answered.recv().await, Ok(n));
        }
    };
    (server, client)
}

fn turns(rounds: u64) -> Duration {
    let (server, client) = conversation(rounds);
    POOL.spawn(|| wait(server));
    timed(|| POOL.spawn(|| wait(client)).join().unwrap())
}

fn tokio_turns(rounds: u64) -> Duration {
    let (server, client) = conversation(rounds);
    TOKIO.spawn(server);
    timed(|| TOKIO.block_on(TOKIO.spawn(client)).unwrap())
}

fn actor<const KEEPS_ITS_CHANNEL: bool>(rounds: u64) -> Duration {
    let (requests, inbox) = shared::channel::<(u64, shared::Sender<u64>)>(CLIENTS as usize);
    POOL.spawn(move || inbox.iter().for_each(|(n, reply)| reply.send(n + 1).unwrap()));
    in_pool(CLIENTS, || {
        let requests = requests.clone();
        move || {
            let kept = shared::channel(1);
            for n in 0..rounds {
                let (reply, new) = (!KEEPS_ITS_CHANNEL).then(|| shared::channel(1)).unzip();
                requests.send((n, reply.unwrap_or_else(|| kept.0.clone()))).unwrap();
                assert_eq!(new.as_ref().unwrap_or(&kept.1).recv(), Ok(n + 1));
            }
        }
    })
}

fn tokio_actor(rounds: u64) -> Duration {
    let (requests, mut inbox) =
        tokio_sync::mpsc::channel::<(u64, tokio_sync::oneshot::Sender<u64>)>(CLIENTS as usize);
    TOKIO.spawn(async move {
        while let Some((n, reply)) = inbox.recv().await {
            reply.send(n + 1).unwrap();
        }
    });
    in_tokio(CLIENTS, || {
        let requests = requests.clone();
        async move {
            for n in 0..rounds {
                let (reply, replied) = tokio_sync::oneshot::channel();
                requests.send((n, reply)).await.unwrap();
                assert_eq!(replied.await, Ok(n + 1));
            }
        }
    })
}

fn lock(rounds: u64) -> Duration {
    let total = Arc::new(shared::Mutex::new(0));
    let time = in_pool(LOCKERS, || {
        let total = Arc::clone(&total);
        move || {
            for _ in 0..rounds {
                let mut total = total.lock();
                *total += 1;
                if u64::is_multiple_of(*total, LOCKS_PER_YIELD) {
                    yield_now();
                }
            }
        }
    });
    assert_eq!(*total.lock(), LOCKERS * rounds);
    time
}

fn tokio_lock(rounds: u64) -> Duration {
    let total = Arc::new(tokio_sync::Mutex::new(0));
    let time = in_tokio(LOCKERS, || {
        let total = Arc::clone(&total);
        async move {
            for _ in 0..rounds {
                let mut total = total.lock().await;
                *total += 1;
                if u64::is_multiple_of(*total, LOCKS_PER_YIELD) {
                    requeue().await;
                }
            }
        }
    });
    assert_eq!(*total.blocking_lock(), LOCKERS * rounds);
    time
}
