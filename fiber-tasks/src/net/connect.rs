//! Connecting to the first of several addresses that answers, as RFC 8305 describes.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{self, SocketAddr};
use std::time::Duration;

use super::address::no_address;
use super::call::{Call, in_a_task, would_block};
use super::evented::Evented;
use crate::blocking::{Branch, Reason, block_on_any, cancel, consume_budget, region};
use crate::scheduler::has_passed;
use crate::select;

/// How long an attempt runs before the next is started: the RFC's recommended Connection Attempt
/// Delay.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

type Stream = Evented<net::TcpStream>;

pub(super) fn to_one(address: SocketAddr, timeout: Option<Duration>) -> io::Result<Stream> {
    let stream = begin(address)?;
    stream.settings.set_timeout(Reason::Connect, timeout)?;
    match stream.call(Reason::Connect, check_connected) {
        Err(error) if would_block(&error) => {
            Err(io::Error::new(ErrorKind::TimedOut, "connection timed out"))
        }
        Err(error) => Err(error),
        Ok(()) => stream.settings.set_timeout(Reason::Connect, None).map(|()| stream),
    }
}

/// Races connections to `addresses`, starting them one after another. If all fail, returns the
/// error of the last to fail.
pub(super) fn to_any(addresses: impl Iterator<Item = SocketAddr>) -> io::Result<Stream> {
    let mut addresses = alternate_families(addresses);
    if addresses.len() == 1 {
        return to_one(addresses[0], None);
    }
    in_a_task(|| {
        consume_budget();
        cancel::unwind_if_newly_cancelled();
        let (mut pending, mut failure) = (Vec::new(), None);
        while !addresses.is_empty() || !pending.is_empty() {
            match addresses.pop_front().map(begin) {
                Some(Ok(stream)) => pending.push(stream),
                Some(Err(error)) => {
                    failure = Some(error);
                    continue;
                }
                None => {}
            }
            match first_to_end(&pending, !addresses.is_empty()) {
                Some((index, Ok(()))) => return Ok(pending.swap_remove(index)),
                Some((index, Err(error))) => (_, failure) = (pending.remove(index), Some(error)),
                None => {}
            }
        }
        Err(failure.unwrap_or_else(no_address))
    })
}

/// Waits until one of the attempts succeeds or fails, and returns its index and result. With
/// `is_timed`, returns `None` after [`ATTEMPT_DELAY`].
fn first_to_end(pending: &[Stream], is_timed: bool) -> Option<(usize, io::Result<()>)> {
    let (mut results, mut passed) = (Vec::from_iter(pending.iter().map(|_| None)), None);
    {
        let call = |(stream, result)| -> Call<'_, _> {
            let stream: &Stream = stream;
            Call::new(
                (|| check_connected(&stream.io), Some(stream.socket_id())),
                Reason::Connect,
                result,
            )
        };
        let mut calls = Vec::from_iter(pending.iter().zip(&mut results).map(call));
        let mut delay = select::timeout(ATTEMPT_DELAY, &mut passed);
        let calls = calls.iter_mut().map(|call| Some(call as &mut dyn Branch));
        let mut branches = Vec::from_iter(calls.chain([select::enable(&mut delay, is_timed)]));
        _ = block_on_any(&mut branches, Reason::Connect, None);
    }
    results.into_iter().enumerate().find_map(|(index, result)| Some((index, result?)))
}

/// Interleaves IPv4 and IPv6 addresses. It keeps the order within each family, and begins with the
/// family of the first address.
fn alternate_families(addresses: impl Iterator<Item = SocketAddr>) -> VecDeque<SocketAddr> {
    let mut counts = [0; 2];
    let mut numbered = Vec::from_iter(addresses.map(|address| {
        let count = &mut counts[usize::from(address.is_ipv6())];
        *count += 1;
        (*count, address)
    }));
    let first_is_ipv6 = numbered.first().is_some_and(|(_, first)| first.is_ipv6());
    numbered.sort_by_key(|(number, address)| (*number, address.is_ipv6() != first_is_ipv6));
    numbered.into_iter().map(|(_, address)| address).collect()
}

fn begin(address: SocketAddr) -> io::Result<Stream> {
    if has_passed(region::deadline()) {
        return Err(ErrorKind::TimedOut.into());
    }
    Ok(Evented::new(mio::net::TcpStream::connect(address)?.into()))
}

/// Whether the connection has been made. Fails with `WouldBlock` while it is in progress.
fn check_connected(mut stream: &net::TcpStream) -> io::Result<()> {
    // On Windows `peer_addr` succeeds before the peer has answered, so try an empty write there.
    let probe = if cfg!(windows) {
        io::Write::write(&mut stream, &[]).map(drop)
    } else {
        stream.peer_addr().map(drop)
    };
    probe.map_err(|error| match stream.take_error() {
        Ok(Some(cause)) | Err(cause) => cause,
        Ok(None) if error.kind() == ErrorKind::NotConnected => ErrorKind::WouldBlock.into(),
        Ok(None) => error,
    })
}
