//! Readiness of sockets, polled on the scheduler's own thread.
//!
//! A socket is registered with a thread's poller when a task of that thread first waits for it. So
//! sockets can move between threads, or be shared by them. Closing a socket ends its registrations
//! in the kernel, but leaves its [`ScheduledIo`] here. [`SocketId::serial`] tells that stale entry
//! from a new socket with the same descriptor number.

#[cfg_attr(unix, path = "poller/unix.rs")]
#[cfg_attr(windows, path = "poller/windows.rs")]
mod system;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};
use std::{io, mem};

use mio::event::Event;
use mio::{Events, Poll, Token};
use system::Registration;
pub(crate) use system::{AsHandle, Handle, handle_of};

use super::WaitQueue;
use crate::task::{Reason, abort};

const WAKER: Token = Token(usize::MAX);

/// It is small so that the memory which a poll touches, in the kernel too, is still cached when the
/// woken tasks run.
const EVENTS_PER_POLL: usize = 16;

/// While tasks are ready, sockets are polled no more often than this, because each poll is a system
/// call.
const BUSY_INTERVAL: Duration = Duration::from_micros(200);

/// A socket is unregistered after so many events in a row that no task waited for. It has probably
/// moved to another thread, and would keep waking this one.
const MAX_UNCLAIMED_EVENTS: u8 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

impl Direction {
    pub(crate) fn of(wait: Reason) -> Self {
        if matches!(wait, Reason::Write | Reason::Connect) { Self::Write } else { Self::Read }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct SocketId {
    pub(crate) handle: Handle,
    /// Unique in the process, unlike `handle`, whose number is reused.
    pub(crate) serial: u64,
    /// It is a `Descriptor`, whose calls are the user's code. Such a call may fail with
    /// `WouldBlock` for reasons of its own, and may open another file under the same number.
    pub(crate) is_user_defined: bool,
}

impl SocketId {
    /// Whether an event need wake only the first waiter. That is enough if, when its call fails
    /// with `WouldBlock`, every other waiter's would too. It is not on Windows, where an event also
    /// ends the registration, and each waiter must renew that.
    pub(crate) fn wakes_one_at_a_time(self) -> bool {
        !self.is_user_defined && Registration::OUTLASTS_A_WAIT
    }
}

/// One thread's state for one descriptor: its registration, its waiters and what is known of its
/// readiness.
pub(crate) struct ScheduledIo {
    serial: Cell<u64>,
    registration: RefCell<Registration>,
    /// Waiters, by direction, of which an event wakes only the first. Each passes the event on,
    /// unless its call fails with `WouldBlock`.
    exclusive: [WaitQueue; 2],
    /// Waiters, by direction, that are all woken by each event.
    broadcast: [WaitQueue; 2],
    /// There is nothing to read before the next event.
    drained: Cell<bool>,
    /// End of input, an error or urgent data has been reported. From then on a short read does not
    /// prove that the socket is drained.
    saw_exception: Cell<bool>,
    unclaimed_events: Cell<u8>,
}

impl ScheduledIo {
    fn new(socket: SocketId) -> Self {
        Self {
            serial: Cell::new(socket.serial),
            registration: RefCell::new(Registration::new(socket.handle)),
            exclusive: [WaitQueue::new(), WaitQueue::new()],
            broadcast: [WaitQueue::new(), WaitQueue::new()],
            drained: Cell::new(false),
            saw_exception: Cell::new(false),
            unclaimed_events: Cell::new(0),
        }
    }

    pub(crate) fn waiters(&self, socket: SocketId, direction: Direction) -> &WaitQueue {
        &(if socket.wakes_one_at_a_time() { &self.exclusive } else { &self.broadcast })
            [direction as usize]
    }

    fn has_waiters(&self, direction: Direction) -> bool {
        [&self.exclusive, &self.broadcast].iter().any(|each| !each[direction as usize].is_empty())
    }

    fn notify(&self, direction: Direction) {
        self.exclusive[direction as usize].notify_one();
        self.broadcast[direction as usize].notify_all();
    }

    pub(crate) fn is_drained(&self) -> bool {
        self.drained.get()
    }

    pub(crate) fn note_drained(&self) {
        self.drained
            .set(!self.saw_exception.get() && self.registration.borrow().reports_arrivals());
    }

    fn is_awaited(&self) -> bool {
        self.has_waiters(Direction::Read) || self.has_waiters(Direction::Write)
    }

    /// Records the event, and wakes the tasks that wait for it.
    fn dispatch(&self, event: &Event) {
        let unclaimed = if self.is_awaited() { 0 } else { self.unclaimed_events.get() + 1 };
        self.unclaimed_events.set(unclaimed);
        if event.is_read_closed() || event.is_error() || event.is_priority() {
            self.saw_exception.set(true);
        }
        if event.is_readable() || event.is_read_closed() || event.is_error() {
            self.drained.set(false);
            self.notify(Direction::Read);
        }
        if event.is_writable() || event.is_write_closed() || event.is_error() {
            self.notify(Direction::Write);
        }
    }
}

struct PollWaker(mio::Waker);

impl Wake for PollWaker {
    fn wake(self: Arc<Self>) {
        if let Err(error) = self.0.wake() {
            abort(&format!("a scheduler cannot be woken: {error}"));
        }
    }
}

pub(crate) struct Poller {
    /// Indexed by [`system::index`], which is also the mio token.
    sockets: Vec<Option<Rc<ScheduledIo>>>,
    poll: Poll,
    events: Events,
    waker: Waker,
    waiting_tasks: usize,
    last_poll: Instant,
    /// Every event from before this time has been dispatched.
    pub(crate) dispatched_until: Option<Instant>,
    /// [`system::forks`] when this was made.
    forks: usize,
}

impl Poller {
    pub(crate) fn new() -> io::Result<Self> {
        let (forks, poll) = (system::forks(), Poll::new()?);
        Ok(Self {
            sockets: Vec::new(),
            waker: Arc::new(PollWaker(mio::Waker::new(poll.registry(), WAKER)?)).into(),
            poll,
            events: Events::with_capacity(EVENTS_PER_POLL),
            waiting_tasks: 0,
            last_poll: Instant::now(),
            dispatched_until: None,
            forks,
        })
    }

    /// Replaces the poller if the process has forked, and wakes every waiter to register with the
    /// new one. Returns whether it did. If a child used its parent's poller, each would take the
    /// other's events.
    #[inline]
    fn renew_after_fork(&mut self) -> bool {
        let is_inherited = self.forks != system::forks();
        if is_inherited {
            let fresh = Self::new().unwrap_or_else(|error| {
                abort(&format!(
                    "a forked child cannot go on inside `run`: it got no poller: {error}"
                ))
            });
            let old = mem::replace(self, Self { waiting_tasks: self.waiting_tasks, ..fresh });
            for io in old.sockets.iter().flatten() {
                io.exclusive.iter().chain(&io.broadcast).for_each(WaitQueue::notify_all);
            }
            // A child does not inherit a kqueue, and may have reused its number for another file,
            // which must not be closed.
            if cfg!(not(any(target_os = "linux", target_os = "android"))) {
                mem::forget((old.poll, old.waker));
            }
        }
        is_inherited
    }

    /// The socket's state, if it is registered with this poller.
    #[inline]
    pub(crate) fn find(&self, socket: SocketId) -> Option<&ScheduledIo> {
        let io = self.sockets.get(system::index(socket.handle))?.as_deref();
        io.filter(|io| io.serial.get() == socket.serial)
    }

    /// Registers the socket for events in `direction`. If this succeeds, call [`Self::end_wait`]
    /// when the wait is over.
    pub(crate) fn begin_wait(
        &mut self,
        socket: SocketId,
        direction: Direction,
    ) -> io::Result<Rc<ScheduledIo>> {
        self.renew_after_fork();
        let index = system::index(socket.handle);
        if self.sockets.len() <= index {
            self.sockets.resize(index + 1, None);
        }
        let slot = &mut self.sockets[index];
        // Discard the entry of an earlier socket with this number. But keep one that has waiters:
        // they use the same descriptor through another wrapper.
        slot.take_if(|io| io.serial.get() != socket.serial && !io.is_awaited());
        let io = Rc::clone(slot.get_or_insert_with(|| Rc::new(ScheduledIo::new(socket))));
        let is_another_wrapper = io.serial.replace(socket.serial) != socket.serial;
        let may_be_another_file =
            is_another_wrapper || socket.is_user_defined && Registration::CAN_BE_CHECKED;
        let wanted = [Direction::Read, Direction::Write]
            .map(|each| each == direction || io.has_waiters(each));
        let asked = io.registration.borrow_mut().ask(
            self.poll.registry(),
            Token(index),
            wanted,
            may_be_another_file,
        );
        if let Err(error) = asked {
            slot.take_if(|io| !io.is_awaited());
            return Err(error);
        }
        self.waiting_tasks += 1;
        Ok(io)
    }

    pub(crate) fn end_wait(&mut self, socket: SocketId) {
        self.waiting_tasks -= 1;
        if !Registration::OUTLASTS_A_WAIT {
            self.sockets[system::index(socket.handle)].take_if(|io| !io.is_awaited());
        }
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.waiting_tasks > 0
    }

    /// A waker with which any thread can end a [`poll`](Self::poll).
    pub(super) fn waker(&self) -> Waker {
        self.waker.clone()
    }

    pub(super) fn poll_if_due(&mut self) {
        if self.is_awaited() && self.last_poll.elapsed() >= BUSY_INTERVAL {
            self.dispatch_all(None);
        }
    }

    /// Dispatches all pending events, without blocking. `time`, if given, must be in the past, and
    /// is recorded as a time up to which no event is missing.
    pub(super) fn dispatch_all(&mut self, time: Option<Instant>) {
        // Bound the loop, as new events may keep coming. The system reports the oldest first, and
        // at most two for each socket.
        let mut left = 2 * self.sockets.len();
        while self.is_awaited() && self.poll(Some(Duration::ZERO)) == EVENTS_PER_POLL && left > 0 {
            left = left.saturating_sub(EVENTS_PER_POLL);
        }
        self.dispatched_until = time.filter(|_| self.is_awaited()).or(self.dispatched_until);
    }

    /// Waits for events, for at most `limit`, and wakes their tasks. Returns how many there were.
    pub(super) fn poll(&mut self, limit: Option<Duration>) -> usize {
        if self.renew_after_fork() {
            return 1;
        }
        match self.poll.poll(&mut self.events, limit) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return 0,
            Err(error) => abort(&format!("the scheduler cannot poll its sockets: {error}")),
            Ok(()) => self.last_poll = Instant::now(),
        }
        for event in &self.events {
            let Some(slot) = self.sockets.get_mut(event.token().0) else { continue };
            slot.iter().for_each(|io| io.dispatch(event));
            if let Some(gone) = slot.take_if(|io| io.unclaimed_events.get() == MAX_UNCLAIMED_EVENTS)
            {
                gone.registration.borrow_mut().unregister(self.poll.registry());
            }
        }
        // With thousands of connections, a task's stack has left the caches and the TLB by its next
        // turn. Prefetching the stacks of all woken tasks together lets those misses overlap.
        if !self.events.is_empty() {
            super::get().ready.prefetch(EVENTS_PER_POLL);
        }
        self.events.iter().count()
    }
}
