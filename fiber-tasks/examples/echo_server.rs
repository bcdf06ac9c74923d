//! An echo server in straight-line code, with one task for each connection, all on one thread.
//!
//! It listens on a free loopback port, or on the address given as its argument.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};

use async_io::Async;
use fiber_tasks::{run, spawn, wait};

fn echo(socket: &Async<TcpStream>) -> io::Result<()> {
    let mut buffer = [0; 1024];
    loop {
        let mut unsent = match wait(socket.read_with(|mut socket| socket.read(&mut buffer)))? {
            0 => return Ok(()),
            length => &buffer[..length],
        };
        while !unsent.is_empty() {
            unsent = &unsent[wait(socket.write_with(|mut socket| socket.write(unsent)))?..];
        }
    }
}

fn serve(listener: &Async<TcpListener>) -> io::Result<()> {
    loop {
        let (socket, peer) = wait(listener.accept())?;
        spawn(move || echo(&socket).unwrap_or_else(|error| eprintln!("{peer}: {error}")));
    }
}

fn main() -> io::Result<()> {
    rlimit::increase_nofile_limit(u64::MAX)?;
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:0".to_owned());
    let listener = Async::new(TcpListener::bind(address)?)?;
    println!("listening on {}", listener.get_ref().local_addr()?);
    run(|| serve(&listener))
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::time::Duration;
    use std::{env, thread};

    use super::*;

    const CONNECTIONS: usize = 10_000;

    /// Set in the copy of the test that plays the clients, which need a file limit of their own.
    const PORT: &str = "ECHO_TEST_PORT";

    fn round_trip(mut socket: &TcpStream, message: &[u8]) {
        let mut echoed = vec![0; message.len()];
        socket.write_all(message).unwrap();
        socket.read_exact(&mut echoed).unwrap();
        assert_eq!(echoed, message);
    }

    fn clients(port: u16) {
        let connect = |n: usize| {
            let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
            socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            round_trip(&socket, &n.to_le_bytes());
            socket
        };
        let sockets: Vec<_> = (0..CONNECTIONS).map(connect).collect();
        sockets
            .iter()
            .enumerate()
            .for_each(|(n, socket)| round_trip(socket, format!("again {n}").as_bytes()));
        round_trip(&sockets[0], &[7; 5000]);
        println!("{} connections were open at once", sockets.len());
    }

    #[test]
    fn ten_thousand_connections_are_served_at_once() {
        let files = rlimit::increase_nofile_limit(u64::MAX).unwrap();
        assert!(files > CONNECTIONS as u64 + 100, "this test needs a higher `ulimit -Hn`");
        if let Ok(port) = env::var(PORT) {
            return clients(port.parse().unwrap());
        }
        let listener = Async::new(TcpListener::bind("127.0.0.1:0").unwrap()).unwrap();
        let mut command = Command::new(env::current_exe().unwrap());
        command
            .arg("--nocapture")
            .env(PORT, listener.get_ref().local_addr().unwrap().port().to_string());

        let (done, finished) = async_channel::bounded(1);
        thread::spawn(move || done.send_blocking(fiber_test_support::run(&mut command)));
        let clients = run(|| {
            spawn(move || serve(&listener).unwrap());
            wait(finished.recv()).unwrap()
        });
        clients.assert_success().assert_says("10000 connections were open at once");
    }
}
