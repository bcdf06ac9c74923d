//! Addresses, and look-ups that block no other task.

use std::net::{self, IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::pin::Pin;
use std::task::Context;
use std::{io, panic, thread};

use super::call::{cancelled, in_a_task};
use crate::blocking::{Branch, Reason, block_on_any, region};
use crate::blocking_pool::try_spawn_blocking;
use crate::pool::JoinHandle;
use crate::scheduler::{self, has_passed};

/// A value that can be resolved to socket addresses. It is implemented for the same types as
/// [`std::net::ToSocketAddrs`], which cannot be used here because it blocks the calling thread to
/// look a name up.
pub trait ToSocketAddrs: sealed::Sealed {}

impl<T: sealed::Sealed + ?Sized> ToSocketAddrs for T {}

mod sealed {
    use std::net::SocketAddr;

    #[derive(Debug)]
    pub enum Target {
        One(SocketAddr),
        Many(Vec<SocketAddr>),
        Name(String),
        HostAndPort(String, u16),
    }

    pub trait Sealed {
        fn target(&self) -> Target;
    }
}

use sealed::{Sealed, Target};

macro_rules! literal {
    ($($type:ty),*) => {$(
        impl Sealed for $type {
            fn target(&self) -> Target {
                Target::One((*self).into())
            }
        }
    )*};
}

literal!(SocketAddr, SocketAddrV4, SocketAddrV6, (IpAddr, u16), (Ipv4Addr, u16), (Ipv6Addr, u16));

impl Sealed for str {
    fn target(&self) -> Target {
        self.parse().map_or_else(|_| Target::Name(self.to_owned()), Target::One)
    }
}

impl Sealed for String {
    fn target(&self) -> Target {
        self.as_str().target()
    }
}

impl Sealed for (&str, u16) {
    fn target(&self) -> Target {
        let (host, port) = *self;
        let by_name = |_| Target::HostAndPort(host.to_owned(), port);
        host.parse::<IpAddr>().map_or_else(by_name, |ip| (ip, port).target())
    }
}

impl Sealed for (String, u16) {
    fn target(&self) -> Target {
        (self.0.as_str(), self.1).target()
    }
}

impl Sealed for [SocketAddr] {
    fn target(&self) -> Target {
        Target::Many(self.to_vec())
    }
}

impl<T: Sealed + ?Sized> Sealed for &T {
    fn target(&self) -> Target {
        (**self).target()
    }
}

/// Resolves `address`. A name is looked up through [`spawn_blocking`](crate::spawn_blocking), or on
/// this thread if the system refuses to start another.
///
/// ```
/// let found = fiber_tasks::run(|| fiber_tasks::net::lookup_host(("localhost", 80)));
/// assert!(found?.any(|address| address.ip().is_loopback()));
/// # std::io::Result::Ok(())
/// ```
pub fn lookup_host<A: ToSocketAddrs>(
    address: A,
) -> io::Result<impl Iterator<Item = SocketAddr> + use<A>> {
    let (one, many) = match address.target() {
        Target::One(address) => (Some(address), Vec::new()),
        Target::Many(addresses) => (None, addresses),
        Target::Name(name) => (None, look_up(name)?),
        Target::HostAndPort(host, port) => (None, look_up((host, port))?),
    };
    Ok(one.into_iter().chain(many))
}

type Found = io::Result<Vec<SocketAddr>>;

fn look_up(name: impl net::ToSocketAddrs + Send + 'static) -> Found {
    let (ask, deadline) =
        (move || name.to_socket_addrs().map(Iterator::collect), region::deadline());
    if has_passed(deadline) {
        return Err(io::ErrorKind::TimedOut.into());
    }
    if !scheduler::get().is_running() && deadline.is_none() {
        return ask();
    }
    in_a_task(|| {
        let job = match try_spawn_blocking(ask) {
            Ok(job) => job,
            Err((ask, _)) => return ask(),
        };
        let mut lookup = Lookup { job, result: None };
        block_on_any(&mut [Some(&mut lookup)], Reason::Lookup, deadline)?;
        lookup
            .result
            .take()
            .expect("the wait has ended")
            .unwrap_or_else(|payload| panic::resume_unwind(payload))
    })
}

/// A wait for a look-up on the blocking pool. Dropping it cancels the job, if that has not started.
struct Lookup {
    job: JoinHandle<Found>,
    result: Option<thread::Result<Found>>,
}

impl Branch for Lookup {
    fn attempt(&mut self, context: &mut Context<'_>) -> bool {
        Pin::new(&mut self.job).poll(context).map(|result| self.result = Some(result)).is_ready()
    }

    fn can_fail(&self) -> bool {
        true
    }

    fn fail(&mut self) {
        self.result = Some(Ok(Err(cancelled())));
    }

    fn needs_waker(&self) -> bool {
        true
    }
}

impl Drop for Lookup {
    fn drop(&mut self) {
        self.job.cancel();
    }
}

/// Tries each address in turn. If all fail, returns the last error.
pub(super) fn first_that_works<R>(
    address: impl ToSocketAddrs,
    mut attempt: impl FnMut(SocketAddr) -> io::Result<R>,
) -> io::Result<R> {
    let mut failure = None;
    for address in lookup_host(address)? {
        match attempt(address) {
            Err(error) => failure = Some(error),
            success => return success,
        }
    }
    Err(failure.unwrap_or_else(no_address))
}

pub(super) fn no_address() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "there is no address to try")
}
