//! The two servers, and how to start one.

use std::convert::Infallible;
use std::io::{self, BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::{self, Child, Command, Stdio};
use std::{env, thread};

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};

/// The environment variable that makes this program a server.
pub(crate) const CHOICE: &str = "HTTP_SERVER";

pub(crate) struct Server {
    pub(crate) process: Child,
    pub(crate) address: SocketAddr,
}

impl Server {
    pub(crate) fn start(name: &str) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        let mut process =
            command.env(CHOICE, name).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { process, address: line.rsplit('/').next().unwrap().parse().unwrap() }
    }

    pub(crate) fn stop(mut self) {
        writeln!(self.process.stdin.take().unwrap()).unwrap();
        assert!(self.process.wait().unwrap().success());
    }
}

pub(crate) fn serve(name: &str) {
    if name == "hyper" { with_hyper() } else { crate::example::main() }.unwrap();
}

/// As the example, it has a thread for each core, and a time limit on a request's head.
fn with_hyper() -> io::Result<()> {
    thread::spawn(|| process::exit(io::stdin().lines().next().map_or(1, |_| 0)));
    let greet =
        |_| async { Ok::<_, Infallible>(hyper::Response::new("Hello, world!\n".to_owned())) };
    tokio::runtime::Runtime::new()?.block_on(async {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
        println!("listening on http://{}", listener.local_addr()?);
        loop {
            let (stream, _) = listener.accept().await?;
            stream.set_nodelay(true)?;
            let (io, service) = (TokioIo::new(stream), hyper::service::service_fn(greet));
            let mut options = http1::Builder::new();
            options.timer(TokioTimer::new()).auto_date_header(false);
            tokio::spawn(options.serve_connection(io, service));
        }
    })
}
