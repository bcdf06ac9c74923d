//! Time limits that fire, each around a read of a silent socket.
//!
//! So many tasks repeat this that their thread never sleeps, and the time is all processor time.

use std::io::Read;
use std::net::TcpListener;
use std::rc::Rc;
use std::time::{Duration, Instant};

use fiber_tasks::net::TcpStream;
use fiber_tasks::{run, scope, timeout, with_deadline};

use crate::{Workload, timed};

const TASKS: usize = 5000;
const READS: u64 = 10;
const LIMIT: Duration = Duration::from_micros(500);

pub(crate) fn workloads() -> Vec<Workload> {
    vec![Workload::new(
        "50,000 reads reach their time limit",
        &[
            ("fiber-tasks, with_deadline", |rounds| own(rounds, by_deadline)),
            ("fiber-tasks, timeout", |rounds| own(rounds, by_timeout)),
            ("tokio, timeout", tokio),
        ],
    )]
}

fn by_deadline(mut socket: &TcpStream) -> bool {
    with_deadline(Instant::now() + LIMIT, || socket.read(&mut [0])).is_err()
}

fn by_timeout(mut socket: &TcpStream) -> bool {
    timeout(LIMIT, || socket.read(&mut [0])).is_err()
}

fn own(rounds: u64, read: fn(&TcpStream) -> bool) -> Duration {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let socket = TcpStream::connect(silent.local_addr().unwrap()).unwrap();
    let reads = || (0..rounds * READS).for_each(|_| assert!(read(&socket)));
    run(|| timed(|| scope(|s| (0..TASKS).for_each(|_| _ = s.spawn(reads)))))
}

fn tokio(rounds: u64) -> Duration {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let silent = TcpListener::bind("127.0.0.1:0").unwrap();
        let socket =
            Rc::new(tokio::net::TcpStream::connect(silent.local_addr().unwrap()).await.unwrap());
        let reads = |socket: Rc<tokio::net::TcpStream>| async move {
            for _ in 0..rounds * READS {
                assert!(tokio::time::timeout(LIMIT, socket.readable()).await.is_err());
            }
        };
        let start = Instant::now();
        for task in
            Vec::from_iter((0..TASKS).map(|_| tokio::task::spawn_local(reads(socket.clone()))))
        {
            task.await.unwrap();
        }
        start.elapsed()
    })
}
