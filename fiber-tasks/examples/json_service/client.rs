//! ureq over the sockets of fiber-tasks, so that a request blocks only its task.
//!
//! It ignores ureq's own timeouts: put `with_deadline` around a request.

use std::io::{ErrorKind, Read, Write};

use fiber_tasks::net::{TcpStream, lookup_host};
use fiber_tasks::uninterrupted;
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, Transport,
};
use ureq::{Agent, Error};

/// An agent that keeps so many connections for later requests.
pub(crate) fn agent(connections: usize) -> Agent {
    let config = Config::builder().proxy(None).max_idle_connections(connections);
    Agent::with_parts(config.max_idle_connections_per_host(connections).build(), Tasks, Tasks)
}

#[derive(Debug)]
struct Tasks;

impl Resolver for Tasks {
    fn resolve(&self, uri: &Uri, _: &Config, _: NextTimeout) -> Result<ResolvedSocketAddrs, Error> {
        let name =
            format!("{}:{}", uri.host().ok_or(Error::HostNotFound)?, uri.port_u16().unwrap_or(80));
        let mut addresses = self.empty();
        // ureq has room for no more.
        lookup_host(name)?.take(16).for_each(|address| addresses.push(address));
        Ok(addresses)
    }
}

impl Connector for Tasks {
    type Out = Connection;

    fn connect(
        &self,
        to: &ConnectionDetails<'_>,
        _: Option<()>,
    ) -> Result<Option<Connection>, Error> {
        let stream = TcpStream::connect(&to.addrs[..])?;
        stream.set_nodelay(true)?;
        let buffers =
            LazyBuffers::new(to.config.input_buffer_size(), to.config.output_buffer_size());
        Ok(Some(Connection { stream, buffers }))
    }
}

#[derive(Debug)]
struct Connection {
    stream: TcpStream,
    buffers: LazyBuffers,
}

impl Transport for Connection {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, _: NextTimeout) -> Result<(), Error> {
        Ok(self.stream.write_all(&self.buffers.output()[..amount])?)
    }

    fn await_input(&mut self, _: NextTimeout) -> Result<bool, Error> {
        let amount = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(amount);
        Ok(amount > 0)
    }

    /// ureq calls this with a std lock held, so it must not switch to another task.
    fn is_open(&mut self) -> bool {
        let probe = self
            .stream
            .set_nonblocking(true)
            .and_then(|()| uninterrupted(|| self.stream.peek(&mut [0])));
        self.stream.set_nonblocking(false).is_ok()
            && probe.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}
