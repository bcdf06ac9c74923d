//! Just enough HTTP for `GET` requests and JSON replies. The example `http_server` takes bodies too.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::time::Duration;

use fiber_tasks::net::{TcpListener, TcpStream};
use fiber_tasks::{now, pool, set_name, uninterrupted, with_deadline};
use serde_json::{Value, json};

/// A status and a body.
pub(crate) type Response = (u16, Value);

const TIME_TO_ASK: Duration = Duration::from_secs(60);
const TIME_TO_ANSWER: Duration = Duration::from_secs(10);
const TIME_TO_CLOSE: Duration = Duration::from_millis(500);
const MAX_HEAD: u64 = 8192;

/// Gives each request's path to `handle`. A cancellation closes the idle connections, and waits for
/// the others to finish their requests.
pub(crate) fn serve(
    listener: TcpListener,
    handle: impl Fn(&str) -> Response + Sync,
) -> io::Result<()> {
    set_name(format!("listener on {}", listener.local_addr()?));
    let handle = &handle;
    pool::scope(move |s| {
        loop {
            let (stream, _) = listener.accept()?;
            s.spawn(move || _ = converse(&stream, handle));
        }
    })
}

/// Closing with input unread would reset the connection, and could lose the last reply.
struct LingeringClose<'a>(&'a TcpStream);

impl Drop for LingeringClose<'_> {
    fn drop(&mut self) {
        _ = self.0.shutdown(Shutdown::Write);
        let drain = || io::copy(&mut self.0, &mut io::sink());
        _ = uninterrupted(|| with_deadline(now() + TIME_TO_CLOSE, drain));
    }
}

fn converse(mut stream: &TcpStream, handle: impl Fn(&str) -> Response) -> io::Result<()> {
    let _close = LingeringClose(stream);
    stream.set_nodelay(true)?;
    let mut input = BufReader::new(stream);
    loop {
        set_name("idle connection");
        let path = with_deadline(now() + TIME_TO_ASK, || read_path(&mut input))?;
        uninterrupted(|| {
            let (status, body) = match &path {
                Some(path) => (set_name(path), handle(path)).1,
                None => (400, json!({ "error": "this is no GET request" })),
            };
            let body = body.to_string();
            let headers =
                format!("Content-Type: application/json\r\nContent-Length: {}", body.len());
            let reply = format!("HTTP/1.1 {status} \r\n{headers}\r\n\r\n{body}");
            with_deadline(now() + TIME_TO_ANSWER, || stream.write_all(reply.as_bytes()))
        })?;
        if path.is_none() {
            return Ok(());
        }
    }
}

/// `None` for anything but a `GET` without a body.
fn read_path(input: impl BufRead) -> io::Result<Option<String>> {
    let (mut input, mut head) = (Read::take(input, MAX_HEAD), Vec::new());
    while !head.ends_with(b"\r\n\r\n") {
        if input.read_until(b'\n', &mut head)? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut request = httparse::Request::new(&mut headers);
    let announces_a_body = |header: &httparse::Header<'_>| {
        ["content-length", "transfer-encoding"]
            .iter()
            .any(|name| header.name.eq_ignore_ascii_case(name))
    };
    let is_plain = request.parse(&head).is_ok()
        && request.method == Some("GET")
        && !request.headers.iter().any(announces_a_body);
    Ok(request.path.filter(|_| is_plain).map(str::to_owned))
}
