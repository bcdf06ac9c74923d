//! A non-blocking descriptor, with the settings that decide how its calls wait.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use super::call::{Attempt, Call, is_connection_error};
use crate::blocking::readiness::{self, AsHandle, Direction, SocketId, handle_of};
use crate::blocking::{Reason, cancel, consume_budget, region};
use crate::scheduler::has_passed;

/// The state that a socket keeps beside its descriptor, shared by all its clones.
pub(super) struct Settings {
    /// See [`SocketId::serial`].
    serial: AtomicU64,
    /// The read and write timeouts, in nanoseconds. Zero means none.
    timeouts: [AtomicU64; 2],
    /// Set by `set_nonblocking`: calls return `WouldBlock`, and do not wait. The descriptor itself
    /// is always non-blocking.
    pub(super) nonblocking: AtomicBool,
}

impl Settings {
    pub(super) fn new() -> Self {
        let (timeouts, nonblocking) = Default::default();
        Self { serial: AtomicU64::new(new_serial()), timeouts, nonblocking }
    }

    /// Makes every poller treat the descriptor as a new one, and register it again.
    pub(super) fn renew_serial(&self) {
        self.serial.store(new_serial(), Relaxed);
    }

    #[inline]
    pub(super) fn socket_id(&self, io: &impl AsHandle, is_user_defined: bool) -> SocketId {
        SocketId { handle: handle_of(io), serial: self.serial.load(Relaxed), is_user_defined }
    }

    #[inline]
    pub(super) fn timeout(&self, wait: Reason) -> Option<Duration> {
        let nanoseconds = self.timeouts[Direction::of(wait) as usize].load(Relaxed);
        (nanoseconds > 0).then(|| Duration::from_nanos(nanoseconds))
    }

    pub(super) fn set_timeout(&self, wait: Reason, timeout: Option<Duration>) -> io::Result<()> {
        if timeout == Some(Duration::ZERO) {
            return Err(io::Error::new(ErrorKind::InvalidInput, "a timeout cannot be zero"));
        }
        let nanoseconds =
            timeout.map_or(0, |timeout| timeout.as_nanos().try_into().unwrap_or(u64::MAX));
        self.timeouts[Direction::of(wait) as usize].store(nanoseconds, Relaxed);
        Ok(())
    }

    /// Repeats `attempt` until it does not fail with `WouldBlock`. If `wait_first` returns true, it
    /// waits before the first attempt.
    #[inline]
    pub(super) fn operate<A: Attempt>(
        &self,
        reason: Reason,
        wait_first: impl FnOnce() -> bool,
        mut attempt: A,
    ) -> io::Result<A::Output> {
        consume_budget();
        cancel::unwind_if_newly_cancelled();
        if !self.nonblocking.load(Relaxed) {
            return Call::new(attempt, reason, &mut None)
                .complete(wait_first(), self.timeout(reason));
        }
        if has_passed(region::deadline()) {
            return Err(ErrorKind::TimedOut.into());
        }
        loop {
            match attempt.attempt() {
                Err(error) if reason == Reason::Accept && is_connection_error(&error) => {}
                result => return result,
            }
        }
    }
}

fn new_serial() -> u64 {
    static SERIALS: AtomicU64 = AtomicU64::new(0);
    SERIALS.fetch_add(1, Relaxed)
}

/// A non-blocking socket with its settings.
pub(super) struct Evented<T> {
    pub(super) io: T,
    pub(super) settings: Settings,
}

impl<T: AsHandle> Evented<T> {
    /// `io` must be non-blocking.
    pub(super) fn new(io: T) -> Self {
        Self { io, settings: Settings::new() }
    }

    #[inline]
    pub(super) fn socket_id(&self) -> SocketId {
        self.settings.socket_id(&self.io, false)
    }

    #[inline]
    pub(super) fn call<R>(
        &self,
        reason: Reason,
        mut attempt: impl FnMut(&T) -> io::Result<R>,
    ) -> io::Result<R> {
        self.settings.operate(reason, || false, (|| attempt(&self.io), Some(self.socket_id())))
    }

    /// Reads from a TCP stream into a buffer of `capacity` bytes. A short read has drained the socket,
    /// so the next read waits first, and saves a system call that would fail with `WouldBlock`.
    #[inline]
    pub(super) fn read_tcp(
        &self,
        capacity: usize,
        mut attempt: impl FnMut(&T) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let socket = self.socket_id();
        let is_drained = || capacity > 0 && readiness::is_drained(socket);
        let length = self.settings.operate(
            Reason::Read,
            is_drained,
            (|| attempt(&self.io), Some(socket)),
        )?;
        if (1..capacity).contains(&length) {
            readiness::note_drained(socket);
        }
        Ok(length)
    }
}
