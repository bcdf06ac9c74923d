//! A mixed load with resets, timeouts and stops, after which the server must be as it was.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::server::Server;

const PAUSE: Duration = Duration::from_millis(2);

/// The allocator and the cache of stacks keep some of what the load has needed.
const SLACK_KIB: usize = 1024;

type Client = fn(TcpStream) -> io::Result<()>;

/// Each with how many threads repeat it.
const CLIENTS: [(&str, Client, usize); 5] = [
    ("100 requests on one connection", converse, 4),
    ("a large echo", echo, 1),
    ("a reset in mid-request", reset, 2),
    ("a request that is refused", malformed, 1),
    ("a request that times out", stall, 32),
];

fn converse(mut stream: TcpStream) -> io::Result<()> {
    for _ in 0..100 {
        stream.write_all(b"GET / HTTP/1.1\r\n\r\n")?;
        let mut reply = [0; 256];
        let length = stream.read(&mut reply)?;
        assert!(reply[..length].ends_with(b"Hello, world!\n"));
    }
    Ok(())
}

fn echo(mut stream: TcpStream) -> io::Result<()> {
    let body = "0123456789".repeat(6000);
    let head = format!("POST / HTTP/1.1\r\nConnection: close\r\nContent-Length: {}", body.len());
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
    io::read_to_string(stream).map(|reply| assert!(reply.ends_with(&body)))
}

fn reset(mut stream: TcpStream) -> io::Result<()> {
    let (at_once, size) = (libc::linger { l_onoff: 1, l_linger: 0 }, size_of::<libc::linger>());
    let (socket, option) = (stream.as_raw_fd(), (&raw const at_once).cast());
    // SAFETY: the descriptor is open, and the option is as long as the call is told.
    let result =
        unsafe { libc::setsockopt(socket, libc::SOL_SOCKET, libc::SO_LINGER, option, size as _) };
    assert_eq!(result, 0);
    stream.write_all(b"GET / HTTP/1.1\r\n\r\nGET /")
}

fn malformed(mut stream: TcpStream) -> io::Result<()> {
    stream.write_all(b"\0")?;
    io::read_to_string(stream).map(|reply| assert!(reply.contains("400")))
}

fn stall(mut stream: TcpStream) -> io::Result<()> {
    stream.write_all(b"GET /")?;
    io::read_to_string(stream).map(|reply| assert!(reply.contains("408")))
}

fn signal(server: &Server, signal: libc::c_int) {
    // SAFETY: the process is a child that has not been waited for.
    assert_eq!(unsafe { libc::kill(server.process.id() as _, signal) }, 0);
}

/// Runs all clients for `length`, and returns how often each has finished.
fn load(server: &Server, length: Duration) -> [usize; CLIENTS.len()] {
    let end = Instant::now() + length;
    let repeat = |client: Client, address: SocketAddr| {
        let once = || (TcpStream::connect(address).and_then(client).unwrap(), thread::sleep(PAUSE));
        std::iter::from_fn(|| (Instant::now() < end).then(once)).count()
    };
    let address = server.address;
    thread::scope(|s| {
        let threads = CLIENTS.map(|(_, client, count)| {
            Vec::from_iter((0..count).map(|_| s.spawn(move || repeat(client, address))))
        });
        while Instant::now() < end {
            signal(server, libc::SIGSTOP);
            thread::sleep(Duration::from_millis(500));
            signal(server, libc::SIGCONT);
            thread::sleep(Duration::from_secs(3));
        }
        threads.map(|threads| threads.into_iter().map(|thread| thread.join().unwrap()).sum())
    })
}

/// Descriptors, threads and resident KiB, once the last connections have closed.
fn at_rest(server: &Server) -> [usize; 3] {
    thread::sleep(Duration::from_secs(3));
    let path = |name| format!("/proc/{}/{name}", server.process.id());
    let [descriptors, threads] =
        ["fd", "task"].map(|name| fs::read_dir(path(name)).unwrap().count());
    let status = fs::read_to_string(path("status")).unwrap();
    let mut words = status.split_whitespace().skip_while(|word| *word != "RssAnon:");
    [descriptors, threads, words.nth(1).unwrap().parse().unwrap()]
}

pub(crate) fn run(length: Duration) {
    let server = Server::start("fiber-tasks");
    let cold = at_rest(&server);
    load(&server, Duration::from_secs(5));
    let (warm, counts, after) = (at_rest(&server), load(&server, length), at_rest(&server));
    server.stop();
    CLIENTS.iter().zip(counts).for_each(|((name, ..), count)| println!("{count} times {name}"));
    println!("\n| | Descriptors | Threads | Memory |\n|---|--:|--:|--:|");
    for (when, [descriptors, threads, kib]) in [("Cold", cold), ("Warm", warm), ("After", after)] {
        println!("| {when} | {descriptors} | {threads} | {kib} KiB |");
    }
    assert!(after[..2] == cold[..2] && after[2] <= warm[2] + SLACK_KIB, "something has leaked");
}
