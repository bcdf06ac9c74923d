//! A non-blocking call, repeated until it has a result. This is every wait of the module, and also
//! its branches of `select!`.

use std::io::{self, ErrorKind};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use crate::TaskCancelled;
use crate::blocking::readiness::{self, Direction, Event, SocketId, Waiter};
use crate::blocking::{Branch, Reason, block_on, region};
use crate::scheduler::{self, has_passed, now};

/// What std's sockets give when a timeout of theirs passes.
const SOCKET_TIMEOUT: ErrorKind =
    if cfg!(unix) { ErrorKind::WouldBlock } else { ErrorKind::TimedOut };

/// The pauses between attempts, where the system has no event to tell when to try again.
const MIN_PAUSE: Duration = Duration::from_millis(1);
const MAX_PAUSE: Duration = Duration::from_millis(64);

/// What a [`Call`] repeats.
pub(super) trait Attempt {
    type Output;

    /// `WouldBlock` means that it is to be made again.
    fn attempt(&mut self) -> io::Result<Self::Output>;

    /// The descriptor whose event tells when, if there is one.
    fn socket(&self) -> Option<SocketId>;
}

/// A closure, and its descriptor.
impl<F: FnMut() -> io::Result<R>, R> Attempt for (F, Option<SocketId>) {
    type Output = R;

    #[inline(always)]
    fn attempt(&mut self) -> io::Result<R> {
        self.0()
    }

    fn socket(&self) -> Option<SocketId> {
        self.1
    }
}

pub(super) struct Call<'a, A: Attempt> {
    attempt: A,
    reason: Reason,
    /// That of `with_deadline`.
    deadline: Option<Instant>,
    has_waited: bool,
    pause: Duration,
    pause_ends: Option<Instant>,
    waiter: Option<Waiter>,
    event: Option<Event>,
    /// Why it could not wait. That is a result only if no other branch has been served meanwhile.
    refusal: Option<io::Error>,
    result: &'a mut Option<io::Result<A::Output>>,
}

impl<'a, A: Attempt> Call<'a, A> {
    #[inline]
    pub(super) fn new(
        attempt: A,
        reason: Reason,
        result: &'a mut Option<io::Result<A::Output>>,
    ) -> Self {
        let (has_waited, pause, pause_ends, waiter, event, refusal) = Default::default();
        let deadline = region::deadline();
        Self {
            attempt,
            reason,
            deadline,
            has_waited,
            pause,
            pause_ends,
            waiter,
            event,
            refusal,
            result,
        }
    }

    /// Blocks the task, or else the thread, until there is a result. With `wait_first`, the first
    /// attempt follows a wait. `timeout` is the socket's own.
    #[inline]
    pub(super) fn complete(
        mut self,
        wait_first: bool,
        timeout: Option<Duration>,
    ) -> io::Result<A::Output> {
        let waits = wait_first && !has_passed(self.deadline) || !self.try_once();
        if waits {
            let timeout = timeout.and_then(scheduler::deadline_after);
            if scheduler::get().is_in_a_task() {
                let reason = self.reason;
                _ = block_on(&mut self, reason, timeout);
            } else {
                self.block_thread(timeout)?;
            }
        }
        let timed_out = || Err(io::Error::new(SOCKET_TIMEOUT, "the socket's timeout has passed"));
        self.result.take().unwrap_or_else(timed_out)
    }

    #[cold]
    fn block_thread(&mut self, timeout: Option<Instant>) -> io::Result<()> {
        // A turn hook, say, must not hold up the tasks of its thread.
        if scheduler::get().is_running() {
            return Err(cancelled());
        }
        self.has_waited = true;
        // `poll` would keep reporting an event that does not satisfy a call of the user's.
        #[cfg(unix)]
        if self.attempt.socket().is_none_or(|socket| !socket.is_user_defined) {
            return self.poll_on_thread(timeout);
        }
        let reason = self.reason;
        _ = crate::run(|| block_on(self, reason, timeout));
        Ok(())
    }

    #[cfg(unix)]
    fn poll_on_thread(&mut self, timeout: Option<Instant>) -> io::Result<()> {
        loop {
            let until = timeout.into_iter().chain(self.deadline()).min();
            match self.attempt.socket().filter(|_| self.pause_ends.is_none()) {
                Some(socket) => {
                    super::thread_wait::until_ready(socket, Direction::of(self.reason), until)?
                }
                None => {
                    until.iter().for_each(|until| std::thread::sleep(until.duration_since(now())))
                }
            }
            let is_late = has_passed(timeout);
            if self.try_once() || is_late {
                return Ok(());
            }
        }
    }

    #[inline]
    fn try_once(&mut self) -> bool {
        Branch::attempt(self, &mut Context::from_waker(Waker::noop()))
    }

    /// The socket, if this reads one of ours, for which `WouldBlock` can only mean that it is empty.
    fn own_input(&self) -> Option<SocketId> {
        self.attempt
            .socket()
            .filter(|socket| self.reason == Reason::Read && !socket.is_user_defined)
    }

    /// Whether the poller's last look has shown that no reply came in time.
    fn was_silent(&self) -> bool {
        self.own_input()
            .zip(self.deadline)
            .is_some_and(|(socket, deadline)| readiness::was_drained_at(socket, deadline))
    }

    fn pause(&mut self) {
        self.pause = (self.pause * 2).clamp(MIN_PAUSE, MAX_PAUSE);
        self.pause_ends = Some(now() + self.pause);
    }

    /// `None` if it is to be made again. A server would either end or spin on the errors that
    /// `accept` leaves out here.
    #[inline]
    fn outcome(&mut self) -> Option<io::Result<A::Output>> {
        self.pause_ends = None;
        let accepts = self.reason == Reason::Accept;
        loop {
            match self.attempt.attempt() {
                Err(error) if accepts && is_connection_error(&error) => continue,
                Err(error) if accepts && is_shortage(&error) => self.pause(),
                Err(error) if would_block(&error) && self.attempt.socket().is_none() => {
                    self.pause()
                }
                Err(error) if would_block(&error) => {
                    self.own_input().into_iter().for_each(readiness::note_drained)
                }
                result => return Some(result),
            }
            self.event.take().into_iter().for_each(Event::consume);
            return None;
        }
    }
}

impl<A: Attempt> Branch for Call<'_, A> {
    #[inline]
    fn attempt(&mut self, _: &mut Context<'_>) -> bool {
        // A call that has waited gets one more look, as its reply may have come in time.
        let was_silent = self.has_waited && self.was_silent();
        let is_late = was_silent || has_passed(self.deadline);
        let outcome = if was_silent || is_late && !self.has_waited { None } else { self.outcome() };
        *self.result = outcome
            .or_else(|| self.refusal.take().map(Err))
            .or_else(|| is_late.then(|| Err(ErrorKind::TimedOut.into())));
        self.result.is_some()
    }

    fn register(&mut self) -> bool {
        self.has_waited = true;
        match self.attempt.socket().map(|socket| Waiter::enter(socket, Direction::of(self.reason)))
        {
            None => {}
            Some(Ok(waiter)) => self.waiter = Some(waiter),
            // The thread's poller needs descriptors too.
            Some(Err(error)) if is_shortage(&error) => self.pause(),
            Some(Err(error)) => self.refusal = Some(error),
        }
        self.refusal.is_none()
    }

    fn unregister(&mut self) -> bool {
        self.event = self.waiter.take().and_then(Waiter::leave);
        false
    }

    fn deadline(&self) -> Option<Instant> {
        self.deadline.into_iter().chain(self.pause_ends).min()
    }

    fn can_fail(&self) -> bool {
        true
    }

    fn fail(&mut self) {
        *self.result = Some(Err(cancelled()));
    }
}

/// Calls `f` in the running task, or else in a run of its own with the caller's deadline.
pub(super) fn in_a_task<T>(f: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    match region::deadline() {
        _ if scheduler::get().is_in_a_task() => f(),
        _ if scheduler::get().is_running() => Err(cancelled()),
        Some(deadline) => crate::run(|| crate::with_deadline(deadline, f)),
        None => crate::run(f),
    }
}

/// Of a kind that no caller retries.
pub(super) fn cancelled() -> io::Error {
    io::Error::other(TaskCancelled)
}

pub(super) fn would_block(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock
}

fn is_shortage(error: &io::Error) -> bool {
    #[cfg(unix)]
    const CODES: [i32; 4] = [libc::EMFILE, libc::ENFILE, libc::ENOBUFS, libc::ENOMEM];
    /// `WSAEMFILE` and `WSAENOBUFS`.
    #[cfg(windows)]
    const CODES: [i32; 2] = [10024, 10055];
    error.raw_os_error().is_some_and(|code| CODES.contains(&code))
}

/// `accept` reports some errors of the new connection as its own.
pub(super) fn is_connection_error(error: &io::Error) -> bool {
    use ErrorKind::{ConnectionAborted, ConnectionReset, HostUnreachable, NetworkUnreachable};
    #[cfg(unix)]
    if error.raw_os_error() == Some(libc::EPROTO) {
        return true;
    }
    matches!(
        error.kind(),
        ConnectionAborted | ConnectionReset | HostUnreachable | NetworkUnreachable
    )
}
