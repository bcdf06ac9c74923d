//! UDP.

use std::io;
use std::net::{self, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use super::address::{ToSocketAddrs, first_that_works, lookup_host, no_address};
use super::call::Call;
use super::evented::Evented;
use crate::blocking::{Branch, Reason};

/// As [`std::net::UdpSocket`], for tasks.
///
/// ```
/// use fiber_tasks::net::UdpSocket;
///
/// let socket = UdpSocket::bind("127.0.0.1:0")?;
/// socket.send_to(b"to myself", socket.local_addr()?)?;
/// assert_eq!(fiber_tasks::run(|| socket.recv(&mut [0; 64]))?, 9);
/// # std::io::Result::Ok(())
/// ```
pub struct UdpSocket(Arc<Evented<net::UdpSocket>>);

socket!(UdpSocket, std::net::UdpSocket, net::UdpSocket);

impl UdpSocket {
    #[doc = as_in!(std::net::UdpSocket, bind)]
    pub fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        Self::from_std(first_that_works(address, net::UdpSocket::bind)?)
    }

    #[doc = as_in!(std::net::UdpSocket, connect)]
    pub fn connect(&self, address: impl ToSocketAddrs) -> io::Result<()> {
        first_that_works(address, |address| self.0.io.connect(address))
    }

    #[doc = as_in!(std::net::UdpSocket, send_to)]
    pub fn send_to(&self, buffer: &[u8], address: impl ToSocketAddrs) -> io::Result<usize> {
        let address = lookup_host(address)?.next().ok_or_else(no_address)?;
        self.0.call(Reason::Write, |io| io.send_to(buffer, address))
    }

    branch!(__recv_from, net::UdpSocket::recv_from, (usize, SocketAddr));
    timeouts!(std::net::UdpSocket);

    block! { std::net::UdpSocket:
        Write fn send(buffer: &[u8]) -> usize;
        Read fn recv(buffer: &mut [u8]) -> usize;
        Read fn recv_from(buffer: &mut [u8]) -> (usize, SocketAddr);
        Read fn peek(buffer: &mut [u8]) -> usize;
        Read fn peek_from(buffer: &mut [u8]) -> (usize, SocketAddr);
    }

    forward! { std::net::UdpSocket:
        fn local_addr() -> SocketAddr;
        fn peer_addr() -> SocketAddr;
        fn broadcast() -> bool;
        fn set_broadcast(broadcast: bool) -> ();
        fn ttl() -> u32;
        fn set_ttl(ttl: u32) -> ();
        fn multicast_loop_v4() -> bool;
        fn set_multicast_loop_v4(on: bool) -> ();
        fn multicast_loop_v6() -> bool;
        fn set_multicast_loop_v6(on: bool) -> ();
        fn multicast_ttl_v4() -> u32;
        fn set_multicast_ttl_v4(ttl: u32) -> ();
        fn join_multicast_v4(group: &Ipv4Addr, interface: &Ipv4Addr) -> ();
        fn leave_multicast_v4(group: &Ipv4Addr, interface: &Ipv4Addr) -> ();
        fn join_multicast_v6(group: &Ipv6Addr, interface: u32) -> ();
        fn leave_multicast_v6(group: &Ipv6Addr, interface: u32) -> ();
    }
}
