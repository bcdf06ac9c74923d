//! A keep-alive HTTP/1.1 server on a pool, with timeouts, a limit on a request's size, and a
//! graceful shutdown. It greets, or echoes the body that it is sent.
//!
//! It listens on a free loopback port, or on the address given as its argument. Enter stops it.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fiber_tasks::net::{TcpListener, TcpStream};
use fiber_tasks::pool::{self, Pool};
use fiber_tasks::shared::{self, Receiver};
use fiber_tasks::{now, select, uninterrupted, with_deadline};

#[derive(Clone, Copy)]
struct Limits {
    /// Between two requests.
    idle: Duration,
    /// To receive a request, and again to send its response.
    transfer: Duration,
    /// Of a request, head and body.
    bytes: usize,
}

const LIMITS: Limits =
    Limits { idle: Duration::from_secs(60), transfer: Duration::from_secs(10), bytes: 64 * 1024 };

/// The status line of a request that is refused.
type Refusal = &'static str;

const MALFORMED: Refusal = "400 Bad Request";
const TOO_LARGE: Refusal = "413 Content Too Large";

struct Head {
    length: usize,
    body_length: usize,
    keep_alive: bool,
    wants_body: bool,
}

/// `None` if `input` holds only a part of the head.
fn parse(input: &[u8]) -> Result<Option<Head>, Refusal> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut request = httparse::Request::new(&mut headers);
    let httparse::Status::Complete(length) = request.parse(input).map_err(|_| MALFORMED)? else {
        return Ok(None);
    };
    let values = |name: &'static str| {
        let named =
            request.headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name));
        named.map(|header| String::from_utf8_lossy(header.value).to_ascii_lowercase())
    };
    if values("transfer-encoding").next().is_some() {
        return Err("411 Length Required");
    }
    let body_length = match &values("content-length").collect::<Vec<_>>()[..] {
        [] => 0,
        [digits] if !digits.starts_with('+') => digits.parse().map_err(|_| MALFORMED)?,
        _ => return Err(MALFORMED),
    };
    let keep_alive =
        request.version == Some(1) && !values("connection").any(|value| value.contains("close"));
    Ok(Some(Head { length, body_length, keep_alive, wants_body: request.method != Some("HEAD") }))
}

/// Reads until `input` begins with a whole request.
fn receive(mut stream: &TcpStream, input: &mut Vec<u8>, max_bytes: usize) -> Result<Head, Refusal> {
    loop {
        match parse(input)? {
            Some(head) if head.length.saturating_add(head.body_length) > max_bytes => {
                return Err(TOO_LARGE);
            }
            Some(head) if input.len() >= head.length + head.body_length => return Ok(head),
            None if input.len() >= max_bytes => return Err(TOO_LARGE),
            _ => {}
        }
        let mut chunk = [0; 4096];
        match stream.read(&mut chunk) {
            Ok(length @ 1..) => input.extend(&chunk[..length]),
            Err(error) if error.kind() == ErrorKind::TimedOut => return Err("408 Request Timeout"),
            _ => return Err(MALFORMED),
        }
    }
}

fn head_of(status: &str, body_length: usize, keep_alive: bool) -> Vec<u8> {
    let connection = if keep_alive { "keep-alive" } else { "close" };
    format!(
        "HTTP/1.1 {status}\r\nConnection: {connection}\r\nContent-Length: {body_length}\r\n\r\n"
    )
    .into()
}

fn within<T>(limit: Duration, f: impl FnOnce() -> T) -> T {
    with_deadline(now() + limit, f)
}

/// Takes one request out of `input`. Returns the response, and whether another request may follow.
fn respond(
    stream: &TcpStream,
    input: &mut Vec<u8>,
    limits: Limits,
    is_stopping: &AtomicBool,
) -> (Vec<u8>, bool) {
    let head = match within(limits.transfer, || receive(stream, input, limits.bytes)) {
        Ok(head) => head,
        Err(refusal) => return (head_of(refusal, 0, false), false),
    };
    let sent: Vec<u8> = input.drain(..head.length + head.body_length).skip(head.length).collect();
    let body = if sent.is_empty() { b"Hello, world!\n" } else { &sent[..] };
    let keep_alive = head.keep_alive && !is_stopping.load(Relaxed);
    let mut response = head_of("200 OK", body.len(), keep_alive);
    if head.wants_body {
        response.extend(body);
    }
    (response, keep_alive)
}

/// Closing with input unread would reset the connection, and could lose the last response. So
/// however a connection ends, this first reads on for a moment.
struct LingeringClose<'a>(&'a TcpStream);

impl Drop for LingeringClose<'_> {
    fn drop(&mut self) {
        _ = self.0.shutdown(Shutdown::Write);
        let drain = || within(Duration::from_secs(1), || io::copy(&mut self.0, &mut io::sink()));
        _ = uninterrupted(drain);
    }
}

/// A cancellation ends it only between two requests.
fn converse(mut stream: &TcpStream, limits: Limits, is_stopping: &AtomicBool) -> io::Result<()> {
    let _close = LingeringClose(stream);
    stream.set_nodelay(true)?;
    let (mut input, mut chunk, mut keep_alive) = (Vec::new(), [0; 1024], true);
    while keep_alive {
        if input.is_empty() {
            match within(limits.idle, || stream.read(&mut chunk))? {
                0 => return Ok(()),
                length => input.extend(&chunk[..length]),
            }
        }
        keep_alive = uninterrupted(|| {
            let (response, keep_alive) = respond(stream, &mut input, limits, is_stopping);
            within(limits.transfer, || stream.write_all(&response)).map(|()| keep_alive)
        })?;
    }
    Ok(())
}

/// Serves until `stop` is closed, and the requests under way have ended.
fn serve(listener: TcpListener, limits: Limits, stop: Receiver<()>) -> io::Result<()> {
    let is_stopping = Arc::new(AtomicBool::new(false));
    let accept = move || {
        loop {
            let (stream, _) = select! {
                connection = accept(listener) => connection?,
                _ = recv(stop) => break,
            };
            let is_stopping = Arc::clone(&is_stopping);
            pool::spawn(move || converse(&stream, limits, &is_stopping));
        }
        is_stopping.store(true, Relaxed);
        Ok(())
    };
    // The pool's drop cancels the connections, and waits for them.
    Pool::builder().build()?.install(accept)
}

pub(crate) fn main() -> io::Result<()> {
    rlimit::increase_nofile_limit(u64::MAX)?;
    let listener = TcpListener::bind(std::env::args().nth(1).as_deref().unwrap_or("127.0.0.1:0"))?;
    println!("listening on http://{}", listener.local_addr()?);
    let (_running, stop) = shared::channel(0);
    let signal = stop.clone();
    std::thread::spawn(move || io::stdin().lines().next().map(|_| signal.close()));
    serve(listener, LIMITS, stop)
}

#[cfg(test)]
mod tests {
    use std::net::{SocketAddr, TcpStream};
    use std::thread;

    use super::*;

    const SHORT: Duration = Duration::from_millis(50);
    const LONG: Duration = Duration::from_secs(3600);
    const PATIENT: Limits = Limits { idle: LONG, transfer: LONG, ..LIMITS };

    /// Gives `client` the server's address, and the means to stop it.
    fn with_server(limits: Limits, client: impl FnOnce(SocketAddr, &dyn Fn())) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, (running, stop)) = (listener.local_addr().unwrap(), shared::channel(0));
        let server = thread::spawn(move || serve(listener, limits, stop));
        client(address, &|| running.close());
        running.close();
        server.join().unwrap().unwrap();
    }

    fn send(address: SocketAddr, request: &str) -> TcpStream {
        let mut stream = TcpStream::connect(address).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    /// A connection that has had one response, and has sent `next` along with its request.
    fn under_way(address: SocketAddr, next: &str) -> TcpStream {
        let mut stream = send(address, &format!("HEAD / HTTP/1.1\r\n\r\n{next}"));
        stream.read_exact(&mut head_of("200 OK", 14, true)).unwrap();
        stream
    }

    fn rest_of(stream: TcpStream) -> String {
        io::read_to_string(stream).unwrap()
    }

    #[test]
    fn requests_share_a_connection() {
        with_server(PATIENT, |address, _| {
            let last = "POST / HTTP/1.1\r\nConnection: close\r\nContent-Length: 4\r\n\r\nping";
            assert!(
                rest_of(under_way(address, last))
                    .ends_with("close\r\nContent-Length: 4\r\n\r\nping")
            );
        });
    }

    #[test]
    fn bad_and_large_requests_are_refused() {
        let endless = format!("GET / HTTP/1.1\r\nCookie: {}", "x".repeat(100_000));
        let heavy = "POST / HTTP/1.1\r\nContent-Length: 100000\r\n\r\n";
        with_server(PATIENT, |address, _| {
            for (request, status) in [("\0", MALFORMED), (&endless, TOO_LARGE), (heavy, TOO_LARGE)]
            {
                assert!(rest_of(send(address, request)).contains(status));
            }
        });
    }

    #[test]
    fn idle_and_slow_connections_are_closed() {
        with_server(Limits { idle: SHORT, ..PATIENT }, |address, _| {
            assert_eq!(rest_of(send(address, "")), "")
        });
        with_server(Limits { transfer: SHORT, ..PATIENT }, |address, _| {
            assert!(rest_of(send(address, "GET /")).starts_with("HTTP/1.1 408"));
        });
    }

    #[test]
    fn a_shutdown_closes_idle_connections_and_finishes_requests() {
        with_server(PATIENT, |address, stop| {
            let (idle, mut busy) = (under_way(address, ""), under_way(address, "GET /"));
            stop();
            assert_eq!(rest_of(idle), "");
            busy.write_all(b" HTTP/1.1\r\n\r\n").unwrap();
            assert!(rest_of(busy).starts_with("HTTP/1.1 200 OK\r\nConnection: close"));
        });
        with_server(Limits { transfer: SHORT, ..PATIENT }, |address, stop| {
            let stalled = under_way(address, "GET /");
            stop();
            assert!(rest_of(stalled).starts_with("HTTP/1.1 408"));
        });
    }
}
