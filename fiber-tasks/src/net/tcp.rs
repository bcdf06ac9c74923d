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

/// std's 128 places overflow in a burst, and a client that finds none waits a second.
#[cfg(unix)]
#[allow(unsafe_code)]
fn lengthen_backlog(listener: &net::TcpListener) -> io::Result<()> {
    use std::os::fd::AsRawFd;
    // SAFETY: the descriptor is open, and the call takes no pointer. The system caps the length.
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
    /// If an address has not answered after 250 ms, the next is tried beside it, and IPv4 and IPv6
    /// take turns, as RFC 8305 describes.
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
        room: usize,
        attempt: impl FnMut(&net::TcpStream) -> io::Result<usize>,
    ) -> io::Result<usize> {
        self.0.read_tcp(room, attempt)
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
