//! Repeats a non-blocking system call until it has a result, and waits in between. Every blocking
//! method of a socket, and every socket branch of `select!`, is such a [`Call`].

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

/// The range of the exponential backoff between attempts, where no event says when to try again. It
/// starts short for a brief shortage, and its cap bounds the delay after a long one.
const MIN_BACKOFF: Duration = Duration::from_millis(1);
const MAX_BACKOFF: Duration = Duration::from_millis(64);

/// What a [`Call`] repeats.
pub(super) trait Attempt {
    type Output;

    /// Makes the call once. `WouldBlock` means that it must be made again.
    fn attempt(&mut self) -> io::Result<Self::Output>;

    /// The descriptor whose events say when to try again. With `None`, the call backs off instead.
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

/// One socket operation in progress.
pub(super) struct Call<'a, A: Attempt> {
    attempt: A,
    reason: Reason,
    /// The deadline set by `with_deadline`, if any.
    deadline: Option<Instant>,
    has_waited: bool,
    /// The length of the last backoff.
    backoff: Duration,
    retry_at: Option<Instant>,
    waiter: Option<Waiter>,
    /// The event that woke the task. Dropping it passes it to the socket's next waiter.
    event: Option<Event>,
    /// The error from registering with the poller. It becomes the result only at the next attempt,
    /// because another branch of a `select!` may complete first.
    register_error: Option<io::Error>,
    result: &'a mut Option<io::Result<A::Output>>,
}

impl<'a, A: Attempt> Call<'a, A> {
    #[inline]
    pub(super) fn new(
        attempt: A,
        reason: Reason,
        result: &'a mut Option<io::Result<A::Output>>,
    ) -> Self {
        let (has_waited, backoff, retry_at, waiter, event, register_error) = Default::default();
        let deadline = region::deadline();
        Self {
            attempt,
            reason,
            deadline,
            has_waited,
            backoff,
            retry_at,
            waiter,
            event,
            register_error,
            result,
        }
    }

    /// Blocks the task, or else the thread, until there is a result. With `wait_first`, it waits
    /// before the first attempt. `timeout` is the socket's own read or write timeout.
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
        // Code that runs on a scheduler's thread but in no task, such as a turn hook, must not hold
        // up that thread's tasks.
        if scheduler::get().is_running() {
            return Err(cancelled());
        }
        self.has_waited = true;
        // `poll(2)` is level-triggered, so it would spin on a ready descriptor whose user-defined
        // call still fails with `WouldBlock`. Such a call gets a scheduler, whose poller is
        // edge-triggered.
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
            match self.attempt.socket().filter(|_| self.retry_at.is_none()) {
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

    /// The socket, if this call reads one of this module's own socket types. For those,
    /// `WouldBlock` can only mean that there is no input.
    fn socket_being_read(&self) -> Option<SocketId> {
        self.attempt
            .socket()
            .filter(|socket| self.reason == Reason::Read && !socket.is_user_defined)
    }

    /// Whether the poller already knows that no input came before the deadline, so that a last
    /// attempt is needless.
    fn had_no_input_in_time(&self) -> bool {
        self.socket_being_read()
            .zip(self.deadline)
            .is_some_and(|(socket, deadline)| readiness::was_drained_at(socket, deadline))
    }

    /// Schedules the next attempt, after twice the last delay.
    fn back_off(&mut self) {
        self.backoff = (self.backoff * 2).clamp(MIN_BACKOFF, MAX_BACKOFF);
        self.retry_at = Some(now() + self.backoff);
    }

    /// Makes the call. `None` if it must be made again after a wait.
    ///
    /// `accept` hides two kinds of error, on which a server would either exit or spin: it skips a
    /// connection that has already failed, and backs off while the process is out of descriptors or
    /// memory.
    #[inline]
    fn outcome(&mut self) -> Option<io::Result<A::Output>> {
        self.retry_at = None;
        let accepts = self.reason == Reason::Accept;
        loop {
            match self.attempt.attempt() {
                Err(error) if accepts && is_connection_error(&error) => continue,
                Err(error) if accepts && is_out_of_resources(&error) => self.back_off(),
                Err(error) if would_block(&error) && self.attempt.socket().is_none() => {
                    self.back_off()
                }
                Err(error) if would_block(&error) => {
                    self.socket_being_read().into_iter().for_each(readiness::note_drained)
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
        // After the deadline no new call is made. But one that has waited gets a last attempt, as
        // its reply may have come in time.
        let had_no_input_in_time = self.has_waited && self.had_no_input_in_time();
        let is_late = had_no_input_in_time || has_passed(self.deadline);
        let outcome =
            if had_no_input_in_time || is_late && !self.has_waited { None } else { self.outcome() };
        *self.result = outcome
            .or_else(|| self.register_error.take().map(Err))
            .or_else(|| is_late.then(|| Err(ErrorKind::TimedOut.into())));
        self.result.is_some()
    }

    fn register(&mut self) -> bool {
        self.has_waited = true;
        match self.attempt.socket().map(|socket| Waiter::enter(socket, Direction::of(self.reason)))
        {
            None => {}
            Some(Ok(waiter)) => self.waiter = Some(waiter),
            // Creating this thread's poller needs descriptors too, so back off until there are
            // some.
            Some(Err(error)) if is_out_of_resources(&error) => self.back_off(),
            Some(Err(error)) => self.register_error = Some(error),
        }
        self.register_error.is_none()
    }

    fn unregister(&mut self) -> bool {
        self.event = self.waiter.take().and_then(Waiter::leave);
        false
    }

    fn deadline(&self) -> Option<Instant> {
        self.deadline.into_iter().chain(self.retry_at).min()
    }

    fn can_fail(&self) -> bool {
        true
    }

    fn fail(&mut self) {
        *self.result = Some(Err(cancelled()));
    }
}

/// Calls `f` in the running task. Outside a task, starts a scheduler for it, and carries the
/// caller's deadline over.
pub(super) fn in_a_task<T>(f: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    match region::deadline() {
        _ if scheduler::get().is_in_a_task() => f(),
        _ if scheduler::get().is_running() => Err(cancelled()),
        Some(deadline) => crate::run(|| crate::with_deadline(deadline, f)),
        None => crate::run(f),
    }
}

/// The error of a call that is interrupted but cannot unwind. Its kind is not `Interrupted`, which
/// callers such as `write_all` would retry.
pub(super) fn cancelled() -> io::Error {
    io::Error::other(TaskCancelled)
}

pub(super) fn would_block(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock
}

/// Whether the process or the system is out of descriptors or memory.
fn is_out_of_resources(error: &io::Error) -> bool {
    #[cfg(unix)]
    const CODES: [i32; 4] = [libc::EMFILE, libc::ENFILE, libc::ENOBUFS, libc::ENOMEM];
    /// `WSAEMFILE` and `WSAENOBUFS`.
    #[cfg(windows)]
    const CODES: [i32; 2] = [10024, 10055];
    error.raw_os_error().is_some_and(|code| CODES.contains(&code))
}

/// Whether an error of `accept` concerns only the new connection, and not the listener.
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
