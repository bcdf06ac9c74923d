//! TCP.

use std::io;
use std::net::{self, Shutdown, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::address::{ToSocketAddrs, first_that_works, lookup_host};
use super::call::Call;
use super::connect;
use super::evented::Evented;
use crate::blocking::{Branch, Reason};

/// As [`std::net::TcpListener`], for tasks. See the [module](super) for an example.
pub struct TcpListener(Arc<Evented<mio::net::TcpListener>>);

socket!(TcpListener, std::net::TcpListener, mio::net::TcpListener);
incoming!(Incoming, TcpListener, TcpStream);

impl TcpListener {
    #[doc = as_in!(std::net::TcpListener, bind)]
    /// On Unix its backlog is the longest that the system allows.
    pub fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        let listener = first_that_works(address, net::TcpListener::bind)?;
        #[cfg(unix)]
        lengthen_backlog(&listener)?;
        Self::from_std(listener)
    }

    listener!(std::net::TcpListener, mio::net::TcpListener, TcpStream);

    forward! { std::net::TcpListener:
        fn local_addr() -> SocketAddr;
        fn ttl() -> u32;
        fn set_ttl(ttl: u32) -> ();
    }
}

/// std's backlog of 128 overflows in a burst of connections, and a client that finds it full waits
/// a second before it retries.
#[cfg(unix)]
#[allow(unsafe_code)]
fn lengthen_backlog(listener: &net::TcpListener) -> io::Result<()> {
    use std::os::fd::AsRawFd;
    // SAFETY: the borrowed listener keeps the descriptor open, and the call takes no pointer. The
    // system caps the length.
    match unsafe { libc::listen(listener.as_raw_fd(), i16::MAX.into()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// As [`std::net::TcpStream`], for tasks. See the [module](super) for an example.
pub struct TcpStream(Arc<Evented<net::TcpStream>>);

socket!(TcpStream, std::net::TcpStream, net::TcpStream);
stream!(TcpStream, &TcpStream);

impl TcpStream {
    #[doc = as_in!(std::net::TcpStream, connect)]
    /// If an address is slow to answer, the next is tried in parallel, alternating between IPv4 and
    /// IPv6, as RFC 8305 describes.
    pub fn connect(address: impl ToSocketAddrs) -> io::Result<Self> {
        connect::to_any(lookup_host(address)?).map(|stream| Self(Arc::new(stream)))
    }

    #[doc = as_in!(std::net::TcpStream, connect_timeout)]
    pub fn connect_timeout(address: &SocketAddr, timeout: Duration) -> io::Result<Self> {
        connect::to_one(*address, Some(timeout)).map(|stream| Self(Arc::new(stream)))
    }

    #[inline]
    fn read_into(
        &self,
        capacity: usize,
        attempt: impl FnMut(&net::TcpStream) -> io::Result<usize>,
    ) -> io::Result<usize> {
        self.0.read_tcp(capacity, attempt)
    }

    branch!(__read, io::Read::read, usize);
    timeouts!(std::net::TcpStream);

    block! { std::net::TcpStream:
        Read fn peek(buffer: &mut [u8]) -> usize;
    }

    forward! { std::net::TcpStream:
        fn local_addr() -> SocketAddr;
        fn peer_addr() -> SocketAddr;
        fn shutdown(how: Shutdown) -> ();
        fn nodelay() -> bool;
        fn set_nodelay(nodelay: bool) -> ();
        fn ttl() -> u32;
        fn set_ttl(ttl: u32) -> ();
    }
}
