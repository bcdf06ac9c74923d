//! Sockets, on the loopback interface.

use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::sync::Arc;
use std::thread;

use fiber_tasks::net::{Descriptor, TcpListener, TcpStream, UdpSocket};
use fiber_tasks::pool::Pool;
use fiber_tasks::{
    RoundRobin, TaskCancelled, run, scope, select, sleep, spawn, spawn_blocking, timeout, try_run,
    yield_now,
};
use fiber_test_support::{Log, OnDrop, isolated};

use crate::{AGES, MOMENT, fail, hang, settle};

pub(crate) fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub(crate) fn pair() -> (TcpStream, TcpStream) {
    let (listener, address) = listen();
    let near = TcpStream::connect(address).unwrap();
    near.set_nodelay(true).unwrap();
    (near, listener.accept().unwrap().0)
}

fn is_timeout<T>(result: io::Result<T>) -> bool {
    let kind = if cfg!(unix) { ErrorKind::WouldBlock } else { ErrorKind::TimedOut };
    result.is_err_and(|error| error.kind() == kind)
}

pub(crate) fn flood(mut writer: impl Write) -> io::Result<()> {
    loop {
        writer.write_all(&[0; 4000])?;
    }
}

#[test]
fn one_task_reads_while_another_writes() {
    let sent: Vec<u8> = (0..6_000_000u32).map(|n| (n % 251) as u8).collect();
    let mut echoed = Vec::new();
    run(|| {
        let (near, far) = pair();
        spawn(move || io::copy(&mut &far, &mut &far));
        scope(|s| {
            s.spawn(|| {
                (&near).write_all(&sent).and_then(|()| near.shutdown(Shutdown::Write)).unwrap()
            });
            (&near).read_to_end(&mut echoed).unwrap();
        });
    });
    assert!(echoed == sent);
}

#[test]
fn an_end_that_arrives_with_the_last_bytes_is_seen_after_a_short_read() {
    run(|| {
        let (mut near, far) = pair();
        let reader = spawn(move || (io::read_to_string(&far).unwrap(), far));
        settle();
        near.write_all(b"request").and_then(|()| near.shutdown(Shutdown::Write)).unwrap();
        let (request, mut far) = reader.join().unwrap();
        far.write_all(request.to_uppercase().as_bytes()).unwrap();
        drop(far);
        assert_eq!(io::read_to_string(near).unwrap(), "REQUEST");
    });
}

#[test]
fn a_peer_may_trickle_or_reset() {
    run(|| {
        let (mut near, mut far) = pair();
        spawn(move || {
            b"slowly".chunks(1).for_each(|byte| (sleep(MOMENT), near.write_all(byte).unwrap()).1);
            // To close with input unread is to reset.
            near.peek(&mut [0]).unwrap();
        });
        let mut word = [0; 6];
        far.read_exact(&mut word).unwrap();
        assert_eq!(&word, b"slowly");
        let kind = flood(&far).unwrap_err().kind();
        use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset};
        assert!(matches!(kind, BrokenPipe | ConnectionAborted | ConnectionReset), "{kind}");
    });
}

#[test]
fn timeouts_and_nonblocking_mode_are_as_in_std() {
    run(|| {
        let (mut near, mut far) = pair();
        assert!(near.set_read_timeout(Some(std::time::Duration::ZERO)).is_err());
        near.set_read_timeout(Some(MOMENT)).and(near.set_write_timeout(Some(MOMENT))).unwrap();
        assert_eq!(near.try_clone().unwrap().read_timeout().unwrap(), Some(MOMENT));
        assert!(is_timeout(near.read(&mut [0])) && is_timeout(flood(&near)));
        near.set_read_timeout(None).and(near.set_nonblocking(true)).unwrap();
        assert_eq!(near.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
        near.set_nonblocking(false).and(far.write_all(b"x")).unwrap();
        assert_eq!(near.into_std().unwrap().read(&mut [0; 9]).unwrap(), 1);
    });
}

#[test]
fn a_connection_may_be_made_by_name_or_refused() {
    run(|| {
        let (listener, address) = listen();
        let stream = TcpStream::connect(("localhost", address.port())).unwrap();
        assert_eq!(listener.accept().unwrap().1, stream.local_addr().unwrap());
        // Bound, so that no other test gets the port, but not listening.
        let refused = TcpStream::connect_timeout(&stream.local_addr().unwrap(), AGES);
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ConnectionRefused);
        assert_eq!(TcpStream::connect("no port").unwrap_err().kind(), ErrorKind::InvalidInput);
    });
}

#[test]
fn a_peer_that_never_reads_holds_up_no_timeout_and_no_shutdown() {
    isolated(|| {
        let ((near, _deaf), log) = (pair(), Log::default());
        let writer = || BufWriter::new(near.try_clone().unwrap());
        run(|| {
            near.set_write_timeout(Some(200 * MOMENT)).unwrap();
            assert!(is_timeout(flood(&near)));
            near.set_write_timeout(None).unwrap();
            assert!(timeout(MOMENT, || flood(writer())).is_err());

            let (blocked, idle, failing, log) = (writer(), writer(), writer(), log.clone());
            let report =
                move |error: io::Error| log.push(error.downcast::<TaskCancelled>().is_ok());
            spawn(|| flood(blocked));
            spawn(|| (OnDrop::new(move || report(flood(idle).unwrap_err())), hang()).1);
            spawn(|| (OnDrop::new(|| _ = flood(failing)), fail()).1);
            settle();
        });
        assert_eq!(log.take(), ["true"]);
    });
}

#[test]
fn a_busy_socket_starves_neither_timers_nor_other_sockets() {
    run(|| {
        let ((near, far), (mut ask, mut asked)) = (pair(), pair());
        spawn(|| flood(near));
        spawn(move || while (&far).read(&mut [0]).unwrap() > 0 {});
        spawn(move || (sleep(MOMENT), ask.write_all(b"x")));
        assert_eq!(asked.read(&mut [0]).unwrap(), 1);
    });
}

#[test]
fn a_wait_for_a_socket_is_no_deadlock_and_lets_other_wakes_through() {
    let (mut near, mut far) = pair();
    run(|| {
        let reader = spawn(move || far.read(&mut [0]).unwrap());
        yield_now();
        spawn_blocking(|| thread::sleep(5 * MOMENT)).join().unwrap();
        thread::spawn(move || (thread::sleep(5 * MOMENT), near.write_all(b"x")));
        assert_eq!(reader.join().unwrap(), 1);
    });
    let (near, _far) = pair();
    let given_up = || (timeout(MOMENT, || (&near).read(&mut [0])), hang());
    assert!(try_run(RoundRobin::new(), given_up).is_err());
}

#[test]
fn sockets_move_between_threads_and_are_shared_by_them() {
    let (pool, (listener, address)) = (Pool::new(2).unwrap(), listen());
    let listener = Arc::new(listener);
    for listener in [Arc::clone(&listener), listener] {
        pool.spawn(move || {
            for mut stream in listener.incoming().map(Result::unwrap) {
                stream.read_exact(&mut [0]).unwrap();
                fiber_tasks::pool::spawn(move || io::copy(&mut &stream, &mut &stream));
            }
        });
    }
    // This thread runs no tasks, so here the calls block it.
    for mut stream in (0..16).map(|_| TcpStream::connect(address).unwrap()) {
        stream.set_nodelay(true).and(stream.write_all(&[0])).unwrap();
        for n in 0..8 {
            let mut echo = [0];
            stream.write_all(&[n]).and_then(|()| stream.read_exact(&mut echo)).unwrap();
            assert_eq!(echo, [n]);
        }
    }
}

#[test]
fn each_datagram_finds_one_of_many_receivers() {
    let [server, client] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    let receive = || {
        let mut buffer = [0; 8];
        assert_eq!(server.recv_from(&mut buffer).unwrap(), (1, client.local_addr().unwrap()));
        u32::from(buffer[0])
    };
    run(|| {
        scope(|s| {
            let (gone, receivers) = (s.spawn(receive), [(); 10].map(|()| s.spawn(receive)));
            yield_now();
            (1..=10).for_each(|n| _ = client.send_to(&[n], server.local_addr().unwrap()).unwrap());
            gone.cancel();
            assert_eq!(receivers.map(|task| task.join().unwrap()).iter().sum::<u32>(), 55);
        });
    });
}

#[test]
fn a_descriptor_can_be_wrapped_again_and_its_number_reused() {
    run(|| {
        for _ in 0..3 {
            let (near, mut far) = pair();
            let mut plain = near.into_std().unwrap();
            spawn(move || (0..2).for_each(|_| (sleep(5 * MOMENT), far.write_all(b"x").unwrap()).1));
            for _ in 0..2 {
                let mut wrapped = Descriptor::new(plain).unwrap();
                assert_eq!(wrapped.read(&mut [0]).unwrap(), 1);
                plain = wrapped.into_inner().unwrap();
            }
        }
    });
}

#[test]
#[cfg(unix)]
fn unix_sockets_wait_for_connections_and_for_room() {
    use fiber_tasks::net::{UnixDatagram, UnixListener, UnixStream};

    let path = |kind| std::env::temp_dir().join(format!("fiber-{kind}-{}", std::process::id()));
    let _remove = OnDrop::new(|| _ = ["stream", "datagram"].map(path).map(std::fs::remove_file));
    let listener = UnixListener::bind(path("stream")).unwrap();
    let inbox = UnixDatagram::bind(path("datagram")).unwrap();
    run(|| {
        spawn(move || UnixStream::connect(path("stream"))?.write_all(&vec![b'x'; 1 << 20]));
        assert_eq!(io::read_to_string(listener.accept().unwrap().0).unwrap().len(), 1 << 20);
        let count = if cfg!(target_os = "linux") { 600 } else { 2 };
        let sender = UnixDatagram::unbound().unwrap();
        spawn(move || {
            (0..count).try_for_each(|_| sender.send_to(b"x", path("datagram")).map(drop))
        });
        sleep(5 * MOMENT);
        (0..count).for_each(|_| assert_eq!(inbox.recv(&mut [0; 8]).unwrap(), 1));
    });
}

#[test]
fn select_reads_and_accepts_and_leaves_the_losers_input() {
    let ((listener, address), (mut near, far)) = (listen(), pair());
    let datagrams = UdpSocket::bind("127.0.0.1:0").unwrap();
    let next = |limit| {
        select! {
            length = read(far, &mut [0; 8]) => length.unwrap(),
            datagram = recv_from(datagrams, &mut [0; 8]) => datagram.unwrap().0,
            connection = accept(listener) => connection.map(|_| 3).unwrap(),
            _ = timeout(limit) => 0,
        }
    };
    run(|| {
        assert_eq!(next(MOMENT), 0);
        scope(|s| {
            s.spawn(|| {
                near.write_all(b"1").unwrap();
                datagrams.send_to(b"22", datagrams.local_addr().unwrap()).unwrap();
                TcpStream::connect(address).unwrap();
            });
            let mut seen = [AGES; 3].map(next);
            seen.sort();
            assert_eq!(seen, [1, 2, 3]);
        });
    });
}
