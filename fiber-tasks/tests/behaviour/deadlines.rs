//! `with_deadline`, and what a stall of the thread does to time limits.

use std::io::{self, ErrorKind, Read, Write};
use std::time::{Duration, Instant};
use std::{net, thread};

use fiber_context::Generator;
use fiber_tasks::net::{TcpStream, UdpSocket};
use fiber_tasks::{now, run, scope, select, sleep, spawn, timeout, with_deadline, yield_now};

use crate::sockets::{flood, listen, pair};
use crate::{AGES, MOMENT, TIMEOUT};

#[track_caller]
fn assert_late<T>(result: io::Result<T>) {
    assert_eq!(result.err().map(|error| error.kind()), Some(ErrorKind::TimedOut));
}

fn soon<T>(f: impl FnOnce() -> T) -> T {
    with_deadline(now() + 2 * MOMENT, f)
}

#[test]
fn every_socket_call_fails_at_the_deadline_in_a_task_and_outside() {
    let calls = || {
        let ((mut near, _far), (listener, address)) = (pair(), listen());
        let datagrams = UdpSocket::bind("127.0.0.1:0").unwrap();
        assert_late(soon(|| near.read(&mut [0])));
        assert_late(soon(|| near.peek(&mut [0])));
        assert_late(soon(|| flood(&near)));
        assert_late(soon(|| listener.accept()));
        assert_late(soon(|| datagrams.recv_from(&mut [0])));
        assert_late(with_deadline(now(), || TcpStream::connect(address)));
    };
    calls();
    run(calls);
}

#[test]
fn a_peer_that_trickles_cannot_put_the_deadline_off() {
    let (mut near, mut far) = pair();
    run(|| {
        spawn(move || {
            while far.write(b".").is_ok() {
                yield_now()
            }
        });
        assert_late(soon(|| io::copy(&mut near, &mut io::sink())));
        assert_eq!(near.read(&mut [0]).unwrap(), 1, "the socket works afterwards");
    });
}

#[test]
fn a_select_fails_its_socket_branch_at_the_deadline() {
    let (near, _far) = pair();
    let mut buffer = [0];
    run(|| assert_late(soon(|| select! { length = read(near, &mut buffer) => length })));
}

#[test]
fn the_earlier_of_nested_deadlines_counts() {
    let (mut near, _far) = pair();
    run(|| {
        assert_late(soon(|| with_deadline(now() + AGES, || near.read(&mut [0]))));
        assert_late(with_deadline(now() + AGES, || soon(|| near.read(&mut [0]))));
    });
}

#[test]
fn a_deadline_reaches_only_the_code_inside_it() {
    let (near, far) = pair();
    let exchange = || (&far).write(b"!").and_then(|_| (&near).read(&mut [0])).unwrap();
    run(|| {
        let mut suspended = Generator::new(|y| with_deadline(now(), || y.suspend(())));
        suspended.next();
        assert_eq!(exchange(), 1);
        with_deadline(now(), || {
            sleep(MOMENT);
            assert_eq!(scope(|s| s.spawn(exchange).join().unwrap()), 1);
        });
    });
}

/// More than one poll of the system returns.
const CLIENTS: usize = if cfg!(target_os = "linux") { 300 } else { 50 };

/// Each peer answers in time, while the thread is stuck until the limit has passed.
fn check_that_a_stall_loses_no_reply(read: fn(&TcpStream, Duration) -> bool) {
    let listener = net::TcpListener::bind("127.0.0.1:0").unwrap();
    let connect = |_| (TcpStream::connect(listener.local_addr().unwrap()), listener.accept());
    let (near, far): (Vec<_>, Vec<_>) = (0..CLIENTS).map(connect).unzip();
    run(|| {
        let start = |stream: io::Result<_>| spawn(move || read(&stream.unwrap(), TIMEOUT));
        let clients = Vec::from_iter(near.into_iter().map(start));
        yield_now();
        far.iter().for_each(|peer| (&peer.as_ref().unwrap().0).write_all(b"!").unwrap());
        thread::sleep(TIMEOUT + MOMENT);
        assert!(clients.into_iter().all(|client| client.join().unwrap()));
    });
}

#[test]
fn a_reply_that_came_in_time_beats_each_kind_of_limit() {
    check_that_a_stall_loses_no_reply(|mut stream, limit| {
        timeout(limit, || stream.read(&mut [0]).unwrap()).is_ok()
    });
    check_that_a_stall_loses_no_reply(|mut stream, limit| {
        with_deadline(Instant::now() + limit, || stream.read(&mut [0])).is_ok()
    });
    check_that_a_stall_loses_no_reply(|mut stream, limit| {
        stream.set_read_timeout(Some(limit)).and_then(|()| stream.read(&mut [0])).is_ok()
    });
    check_that_a_stall_loses_no_reply(|stream, limit| {
        let mut buffer = [0];
        select! { _ = read(stream, &mut buffer) => true, _ = timeout(limit) => false }
    });
}
