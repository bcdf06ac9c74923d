//! What it costs to end each of many waits, for two numbers of waiters, and to dump them.

use std::future::pending;
use std::time::{Duration, Instant};

use fiber_tasks::net::UdpSocket;
use fiber_tasks::sync::{Barrier, Condvar, Mutex, RwLock, Semaphore, channel};
use fiber_tasks::{dump, run, scope, select, shared, sleep, spawn, timeout, wait, yield_now};

const AGES: Duration = Duration::from_secs(3600);

/// Microseconds for each of `count` tasks that are blocked in `block` and are cancelled: half of
/// them one by one in a scattered order, and the rest by the end of their scope.
fn cancel(count: usize, block: &dyn Fn()) -> f64 {
    let mut start = Instant::now();
    let owner = || {
        scope(|s| {
            let tasks: Vec<_> = (0..count).map(|_| s.spawn(block)).collect();
            yield_now();
            start = Instant::now();
            (0..count / 2).for_each(|n| tasks[n * 7919 % count].cancel());
            yield_now();
            assert_eq!(tasks.iter().filter(|task| task.is_finished()).count(), count / 2);
            std::panic::resume_unwind(Box::new(()))
        });
    };
    run(|| std::panic::catch_unwind(std::panic::AssertUnwindSafe(owner)).unwrap_err());
    start.elapsed().as_secs_f64() * 1e6 / count as f64
}

/// Seconds to take and print a dump of `count` blocked tasks.
fn dump_of(count: usize) -> f64 {
    run(|| {
        (0..count).for_each(|_| _ = spawn(|| sleep(AGES)));
        yield_now();
        let start = Instant::now();
        assert!(dump().to_string().contains(&format!("{count} tasks waiting")));
        start.elapsed().as_secs_f64()
    })
}

fn main() {
    let filter = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let [(_idle, receiver), (sender, _deaf)] = [0, 0].map(channel::<()>);
    let (mutex, rwlock, free) = (Mutex::new(()), RwLock::new(()), Mutex::new(()));
    let _held = (mutex.lock(), rwlock.write());
    let (semaphore, condvar, barrier) =
        (Semaphore::new(0), Condvar::new(), Barrier::new(usize::MAX));
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let [(_quiet, shared_receiver), (shared_sender, _full)] = [0, 0].map(shared::channel::<()>);
    let (shared_mutex, shared_semaphore) = (shared::Mutex::new(()), shared::Semaphore::new(0));
    let _also_held = shared_mutex.lock();
    let waits: [(&str, &dyn Fn()); 16] = [
        ("recv", &|| _ = receiver.recv()),
        ("send", &|| _ = sender.send(())),
        ("Mutex", &|| drop(mutex.lock())),
        ("RwLock", &|| drop(rwlock.read())),
        ("Semaphore", &|| drop(semaphore.acquire())),
        ("Condvar", &|| drop(condvar.wait(free.lock()))),
        ("Barrier", &|| _ = barrier.wait()),
        ("sleep", &|| sleep(AGES)),
        ("timeout", &|| _ = timeout(AGES, || receiver.recv())),
        ("wait", &|| wait(pending())),
        (
            "select!",
            &|| select! { _ = recv(receiver) => (), _ = send(sender, &mut Some(())) => () },
        ),
        ("socket", &|| drop(socket.recv(&mut [0]))),
        ("shared::Receiver", &|| _ = shared_receiver.recv()),
        ("shared::Sender", &|| _ = shared_sender.send(())),
        ("shared::Mutex", &|| drop(shared_mutex.lock())),
        ("shared::Semaphore", &|| drop(shared_semaphore.acquire())),
    ];
    println!("| Blocked in | 25,000 | 250,000 |\n|---|--:|--:|");
    for (name, block) in waits {
        if filter.as_ref().is_none_or(|filter| filter.split(',').any(|wanted| wanted == name)) {
            println!(
                "| `{name}` | {:.1} µs | {:.1} µs |",
                cancel(25_000, block),
                cancel(250_000, block)
            );
        }
    }
    if filter.is_none_or(|filter| filter.contains("dump")) {
        println!("\nA dump of 100,000 tasks takes {:.2} s.", dump_of(100_000));
    }
}
