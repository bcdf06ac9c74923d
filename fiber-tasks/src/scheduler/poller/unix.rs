//! epoll and kqueue report each change of readiness, so one registration serves every wait.

use std::io;
use std::os::fd::AsRawFd;
pub(crate) use std::os::fd::{AsFd as AsHandle, RawFd as Handle};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

pub(crate) fn handle_of(io: &impl AsHandle) -> Handle {
    io.as_fd().as_raw_fd()
}

pub(super) fn index(handle: Handle) -> usize {
    handle as usize
}

/// A counter that goes up in the child at each `fork` after the first call. A poller compares it to
/// notice that it has been inherited.
#[inline]
#[allow(unsafe_code)]
pub(super) fn forks() -> usize {
    static FORKS: AtomicUsize = AtomicUsize::new(0);
    static IS_COUNTING: AtomicBool = AtomicBool::new(false);

    extern "C" fn count() {
        FORKS.fetch_add(1, Relaxed);
    }

    // Not a `Once`, which a fork could leave locked. Counting twice does no harm.
    if !IS_COUNTING.load(Relaxed) {
        // SAFETY: the handler only adds to an atomic, which is async-signal-safe and so allowed in
        // the child of a fork.
        IS_COUNTING.store(unsafe { libc::pthread_atfork(None, None, Some(count)) } == 0, Relaxed);
    }
    FORKS.load(Relaxed)
}

/// Urgent data is of interest because a TCP read stops short at it, with more input behind.
#[cfg(target_os = "linux")]
const READING: Interest = Interest::READABLE.add(Interest::PRIORITY);
#[cfg(not(target_os = "linux"))]
const READING: Interest = Interest::READABLE;

/// A descriptor's registration with epoll or kqueue.
pub(super) struct Registration {
    handle: Handle,
    /// Whether it is registered for reading, and for writing.
    asked: [bool; 2],
}

impl Registration {
    /// Whether a registration stays in force after an event, and when no task waits.
    pub(super) const OUTLASTS_A_WAIT: bool = true;

    /// Whether registering again is a harmless way to check that the descriptor is still the same
    /// file. epoll refuses a second registration of a file, but kqueue renews it and repeats its
    /// event.
    pub(super) const CAN_BE_CHECKED: bool = cfg!(any(target_os = "linux", target_os = "android"));

    pub(super) fn new(handle: Handle) -> Self {
        Self { handle, asked: [false; 2] }
    }

    /// Adds the `wanted` directions, reading and writing, to the registration. It makes no system
    /// call if they are registered already, unless the descriptor `may_be_another_file` by now.
    pub(super) fn ask(
        &mut self,
        registry: &Registry,
        token: Token,
        wanted: [bool; 2],
        may_be_another_file: bool,
    ) -> io::Result<()> {
        let both = [0, 1].map(|direction| wanted[direction] || self.asked[direction]);
        let interest = match both {
            _ if both == self.asked && !may_be_another_file => return Ok(()),
            [true, true] => READING | Interest::WRITABLE,
            [true, false] => READING,
            [false, _] => Interest::WRITABLE,
        };
        let source = &mut SourceFd(&self.handle);
        // This or an earlier wrapper of the same open file may have registered it.
        match registry.register(source, token, interest) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            Err(_) if both != self.asked => registry.reregister(source, token, interest)?,
            _ => {}
        }
        self.asked = both;
        Ok(())
    }

    pub(super) fn unregister(&mut self, registry: &Registry) {
        // If the descriptor was closed meanwhile, this poller has nothing under its number.
        _ = registry.deregister(&mut SourceFd(&self.handle));
    }

    /// Whether input that arrives after a short read is sure to cause an event. mio promises one
    /// only after `WouldBlock`, but epoll(7) also promises this for streams.
    pub(super) fn reports_arrivals(&self) -> bool {
        cfg!(target_os = "linux") && self.asked[0]
    }
}
