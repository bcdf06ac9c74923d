//! Blocking a thread that runs no task until a socket may be ready.

use std::io;
use std::time::Instant;

use crate::blocking::readiness::{Direction, SocketId};

/// Blocks in `poll(2)`, and may return early. That needs no descriptor of its own, so it works even
/// when the process is out of them.
#[allow(unsafe_code)]
pub(super) fn until_ready(
    socket: SocketId,
    direction: Direction,
    until: Option<Instant>,
) -> io::Result<()> {
    let events = if direction == Direction::Read { libc::POLLIN } else { libc::POLLOUT };
    let milliseconds = until.map_or(-1, |until| {
        let left = until.saturating_duration_since(Instant::now());
        left.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(libc::c_int::MAX)
    });
    let mut request = libc::pollfd { fd: socket.handle, events, revents: 0 };
    // SAFETY: the pointer is to one live `pollfd`, and the count is one.
    let has_failed = unsafe { libc::poll(&mut request, 1, milliseconds) } < 0;
    match has_failed.then(io::Error::last_os_error) {
        Some(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
        _ => Ok(()),
    }
}
