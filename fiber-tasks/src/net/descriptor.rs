//! A wrapper for descriptors that have no type of their own in `net`.

use std::time::Duration;
use std::{fmt, io};

use super::call::{Attempt, Call};
use super::evented::Settings;
use super::mode::{NonBlocking, set_blocking};
use crate::blocking::readiness::{AsHandle, SocketId};
use crate::blocking::{Branch, Reason};

/// Wraps any descriptor, such as a pipe, a terminal or a raw socket, so that its calls block only
/// the task. On Windows it must be a socket.
///
/// It is `Read` and `Write` if `T` is. Regular files are always ready, so their calls block the
/// thread: use [`spawn_blocking`](crate::spawn_blocking) for them. For standard input, use
/// [`stdin`](crate::stdin).
///
/// ```
/// # #[cfg(unix)] {
/// use std::io::{self, Write};
/// use fiber_tasks::{net::Descriptor, run, spawn};
///
/// let (reader, mut writer) = io::pipe()?;
/// let text = run(|| {
///     spawn(move || writer.write_all(b"piped"));
///     io::read_to_string(Descriptor::new(reader)?)
/// })?;
/// assert_eq!(text, "piped");
/// # }
/// # std::io::Result::Ok(())
/// ```
pub struct Descriptor<T> {
    /// It is the first field so that it is dropped while the descriptor is still open.
    mode: NonBlocking,
    io: T,
    settings: Settings,
}

impl<T: AsHandle> Descriptor<T> {
    /// Wraps `io`, and puts it into non-blocking mode until the wrapper is dropped. On Windows the
    /// mode is not restored. All descriptors of the same open file share that mode, in other
    /// processes too.
    pub fn new(io: T) -> io::Result<Self> {
        Ok(Self { mode: NonBlocking::new(&io)?, io, settings: Settings::new() })
    }

    /// Puts the descriptor into blocking mode, and unwraps it.
    pub fn into_inner(self) -> io::Result<T> {
        set_blocking(&self.io).map(|()| self.io)
    }

    /// Borrows the wrapped value.
    pub fn get_ref(&self) -> &T {
        &self.io
    }

    /// Call this after `T` has opened another file, as a client does when it reconnects. It puts
    /// that file into non-blocking mode, and makes the next wait register it with the poller.
    ///
    /// On Linux and Windows every wait checks its registration, so there this is needed only for
    /// the mode.
    pub fn reregister(&self) -> io::Result<()> {
        self.settings.renew_serial();
        self.mode.set(&self.io)
    }

    /// Calls `read` until it does not fail with `WouldBlock`, and in between waits for input.
    ///
    /// `read` may fail with `WouldBlock` until some condition of its own holds, such as a hang-up.
    /// Every task that waits here is woken by each event.
    pub fn read_with<R>(&self, read: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        self.call(Reason::Read, read)
    }

    /// Calls `write` until it does not fail with `WouldBlock`, and in between waits for room.
    pub fn write_with<R>(&self, write: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        self.call(Reason::Write, write)
    }

    /// As [`TcpStream::set_read_timeout`](super::TcpStream::set_read_timeout).
    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.settings.set_timeout(Reason::Read, timeout)
    }

    /// As [`TcpStream::set_write_timeout`](super::TcpStream::set_write_timeout).
    pub fn set_write_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.settings.set_timeout(Reason::Write, timeout)
    }

    #[doc(hidden)]
    pub fn __read(
        &mut self,
        buffer: &mut [u8],
        result: &mut Option<io::Result<usize>>,
    ) -> impl Branch
    where
        T: io::Read,
    {
        let (Self { mode, io, settings }, call) = (self, move |io: &mut &mut T| io.read(buffer));
        Call::new(UserCall { io, call, mode, settings }, Reason::Read, result)
    }

    fn call<R>(&self, reason: Reason, mut call: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        let (Self { mode, io, settings }, call) = (self, |io: &mut &T| call(io));
        settings.operate(reason, || false, UserCall { io, call, mode, settings })
    }

    fn call_mut<R>(
        &mut self,
        reason: Reason,
        mut call: impl FnMut(&mut T) -> io::Result<R>,
    ) -> io::Result<R> {
        let (Self { mode, io, settings }, call) = (self, |io: &mut &mut T| call(io));
        settings.operate(reason, || false, UserCall { io, call, mode, settings })
    }
}

/// A user-defined call. The descriptor's number is read again before each wait, as the call may
/// have changed it.
struct UserCall<'a, I, F> {
    io: I,
    call: F,
    mode: &'a NonBlocking,
    settings: &'a Settings,
}

impl<I: AsHandle, F: FnMut(&mut I) -> io::Result<R>, R> Attempt for UserCall<'_, I, F> {
    type Output = R;

    fn attempt(&mut self) -> io::Result<R> {
        self.mode.renew(&self.io)?;
        (self.call)(&mut self.io)
    }

    fn socket(&self) -> Option<SocketId> {
        Some(self.settings.socket_id(&self.io, true))
    }
}

impl<T: AsHandle + io::Read> io::Read for Descriptor<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.call_mut(Reason::Read, |io| io.read(buffer))
    }
}

impl<T: AsHandle + io::Write> io::Write for Descriptor<T> {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.call_mut(Reason::Write, |io| io.write(buffer))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.call_mut(Reason::Write, T::flush)
    }
}

impl<T: fmt::Debug> fmt::Debug for Descriptor<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Descriptor").field(&self.io).finish()
    }
}
