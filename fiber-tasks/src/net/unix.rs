//! Unix domain sockets.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::{self, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use super::call::Call;
use super::evented::{Evented, Settings};
use crate::blocking::{Branch, Reason};

/// As [`std::os::unix::net::UnixListener`], for tasks.
///
/// ```
/// use std::io::{self, Write};
/// use fiber_tasks::net::{UnixListener, UnixStream};
///
/// let path = std::env::temp_dir().join(format!("fiber-tasks-{}.sock", std::process::id()));
/// let listener = UnixListener::bind(&path)?;
/// let text = fiber_tasks::run(|| {
///     fiber_tasks::spawn(move || listener.accept()?.0.write_all(b"hello"));
///     io::read_to_string(UnixStream::connect(&path)?)
/// });
/// std::fs::remove_file(path)?;
/// assert_eq!(text?, "hello");
/// # io::Result::Ok(())
/// ```
pub struct UnixListener(Arc<Evented<mio::net::UnixListener>>);

socket!(UnixListener, std::os::unix::net::UnixListener, mio::net::UnixListener);
incoming!(UnixIncoming, UnixListener, UnixStream);

impl UnixListener {
    #[doc = as_in!(std::os::unix::net::UnixListener, bind)]
    pub fn bind(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::from_std(net::UnixListener::bind(path)?)
    }

    #[doc = as_in!(std::os::unix::net::UnixListener, bind_addr)]
    pub fn bind_addr(address: &SocketAddr) -> io::Result<Self> {
        Self::from_std(net::UnixListener::bind_addr(address)?)
    }

    listener!(std::os::unix::net::UnixListener, mio::net::UnixListener, UnixStream);

    forward! { std::os::unix::net::UnixListener:
        fn local_addr() -> SocketAddr;
    }
}

/// As [`std::os::unix::net::UnixStream`], for tasks.
///
/// ```
/// use std::io::{self, Write};
/// use fiber_tasks::{net::UnixStream, run, spawn};
///
/// let (near, mut far) = UnixStream::pair()?;
/// let text = run(|| {
///     spawn(move || far.write_all(b"hello"));
///     io::read_to_string(near)
/// })?;
/// assert_eq!(text, "hello");
/// # io::Result::Ok(())
/// ```
pub struct UnixStream(Arc<Evented<net::UnixStream>>);

socket!(UnixStream, std::os::unix::net::UnixStream, net::UnixStream);
stream!(UnixStream, &UnixStream);

impl UnixStream {
    #[doc = as_in!(std::os::unix::net::UnixStream, connect)]
    pub fn connect(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::connect_addr(&SocketAddr::from_pathname(path)?)
    }

    #[doc = as_in!(std::os::unix::net::UnixStream, connect_addr)]
    pub fn connect_addr(address: &SocketAddr) -> io::Result<Self> {
        // No event says when the listener's backlog has room, so this backs off and retries.
        let attempt = (|| mio::net::UnixStream::connect_addr(address), None);
        Ok(Self::new(Settings::new().operate(Reason::Connect, || false, attempt)?.into()))
    }

    #[doc = as_in!(std::os::unix::net::UnixStream, pair)]
    pub fn pair() -> io::Result<(Self, Self)> {
        let (one, other) = mio::net::UnixStream::pair()?;
        Ok((Self::new(one.into()), Self::new(other.into())))
    }

    /// Unlike with TCP, a short read does not show that the socket is drained: a read also stops
    /// where descriptors were sent.
    #[inline]
    fn read_into(
        &self,
        _capacity: usize,
        attempt: impl FnMut(&net::UnixStream) -> io::Result<usize>,
    ) -> io::Result<usize> {
        self.0.call(Reason::Read, attempt)
    }

    branch!(__read, io::Read::read, usize);
    timeouts!(std::os::unix::net::UnixStream);

    forward! { std::os::unix::net::UnixStream:
        fn local_addr() -> SocketAddr;
        fn peer_addr() -> SocketAddr;
        fn shutdown(how: Shutdown) -> ();
    }
}

/// As [`std::os::unix::net::UnixDatagram`], for tasks.
///
/// ```
/// use fiber_tasks::{net::UnixDatagram, run, spawn};
///
/// let (near, far) = UnixDatagram::pair()?;
/// let length = run(|| {
///     spawn(move || far.send(b"hello"));
///     near.recv(&mut [0; 64])
/// })?;
/// assert_eq!(length, 5);
/// # std::io::Result::Ok(())
/// ```
pub struct UnixDatagram(Arc<Evented<net::UnixDatagram>>);

socket!(UnixDatagram, std::os::unix::net::UnixDatagram, net::UnixDatagram);

impl UnixDatagram {
    #[doc = as_in!(std::os::unix::net::UnixDatagram, bind)]
    pub fn bind(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::from_std(net::UnixDatagram::bind(path)?)
    }

    #[doc = as_in!(std::os::unix::net::UnixDatagram, bind_addr)]
    pub fn bind_addr(address: &SocketAddr) -> io::Result<Self> {
        Self::from_std(net::UnixDatagram::bind_addr(address)?)
    }

    #[doc = as_in!(std::os::unix::net::UnixDatagram, unbound)]
    pub fn unbound() -> io::Result<Self> {
        Self::from_std(net::UnixDatagram::unbound()?)
    }

    #[doc = as_in!(std::os::unix::net::UnixDatagram, pair)]
    pub fn pair() -> io::Result<(Self, Self)> {
        let (one, other) = mio::net::UnixDatagram::pair()?;
        Ok((Self::new(one.into()), Self::new(other.into())))
    }

    #[doc = as_in!(std::os::unix::net::UnixDatagram, send_to)]
    pub fn send_to(&self, buffer: &[u8], path: impl AsRef<Path>) -> io::Result<usize> {
        self.send_to_addr(buffer, &SocketAddr::from_pathname(path)?)
    }

    #[doc = as_in!(std::os::unix::net::UnixDatagram, send_to_addr)]
    pub fn send_to_addr(&self, buffer: &[u8], address: &SocketAddr) -> io::Result<usize> {
        // No event says when a receiver that this socket is not connected to has room, so this
        // backs off and retries.
        let attempt = (|| self.0.io.send_to_addr(buffer, address), None);
        self.0.settings.operate(Reason::Write, || false, attempt)
    }

    branch!(__recv_from, net::UnixDatagram::recv_from, (usize, SocketAddr));
    timeouts!(std::os::unix::net::UnixDatagram);

    block! { std::os::unix::net::UnixDatagram:
        Write fn send(buffer: &[u8]) -> usize;
        Read fn recv(buffer: &mut [u8]) -> usize;
        Read fn recv_from(buffer: &mut [u8]) -> (usize, SocketAddr);
    }

    forward! { std::os::unix::net::UnixDatagram:
        fn connect(path: impl AsRef<Path>) -> ();
        fn connect_addr(address: &SocketAddr) -> ();
        fn local_addr() -> SocketAddr;
        fn peer_addr() -> SocketAddr;
        fn shutdown(how: Shutdown) -> ();
    }
}
