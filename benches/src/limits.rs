//! Time limits that fire, each around a read of a silent socket.
//!
//! Many tasks share one instant, and only the time after it counts. It starts when the first of them
//! wakes, so that tokio's rounding to the next millisecond is left out.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use fiber_tasks::net::UdpSocket;
use fiber_tasks::{run, scope, timeout, with_deadline};

use crate::Workload;

const READS: usize = 1000;

/// Long enough for all tasks to have blocked.
const LIMIT: Duration = Duration::from_millis(10);

pub(crate) fn workloads() -> Vec<Workload> {
    vec![Workload::new(
        "1,000 reads reach their time limit",
        &[
            ("fiber-tasks, with_deadline", |rounds| {
                own(rounds, |socket, end| with_deadline(end, || socket.recv(&mut [0])).is_err())
            }),
            ("fiber-tasks, timeout", |rounds| {
                own(rounds, |socket, end| {
                    timeout(end - Instant::now(), || socket.recv(&mut [0])).is_err()
                })
            }),
            ("tokio, timeout", tokio),
        ],
    )]
}

/// When the first of the reads failed.
#[derive(Default)]
struct First(Cell<Option<Instant>>);

impl First {
    fn note(&self, has_failed: bool) {
        assert!(has_failed);
        self.0.update(|first| first.or_else(|| Some(Instant::now())));
    }

    fn elapsed(&self) -> Duration {
        self.0.take().unwrap().elapsed()
    }
}

fn own(rounds: u64, read: fn(&UdpSocket, Instant) -> bool) -> Duration {
    let (socket, first) = (&UdpSocket::bind("127.0.0.1:0").unwrap(), &First::default());
    let round = |_| {
        let end = Instant::now() + LIMIT;
        scope(|s| (0..READS).for_each(|_| _ = s.spawn(move || first.note(read(socket, end)))));
        first.elapsed()
    };
    run(|| (0..rounds).map(round).sum())
}

fn tokio(rounds: u64) -> Duration {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let (state, mut total) = (Rc::new((socket, First::default())), Duration::ZERO);
        for _ in 0..rounds {
            let end = tokio::time::Instant::now() + LIMIT;
            let read = |_| {
                let state = Rc::clone(&state);
                tokio::task::spawn_local(async move {
                    state
                        .1
                        .note(tokio::time::timeout_at(end, state.0.recv(&mut [0])).await.is_err());
                })
            };
            for task in Vec::from_iter((0..READS).map(read)) {
                task.await.unwrap();
            }
            total += state.1.elapsed();
        }
        total
    })
}
