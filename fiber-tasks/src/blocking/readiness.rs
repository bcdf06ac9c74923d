//! Blocking a task until a socket may be ready. This connects `net` with the scheduler's poller.

use std::io;
use std::rc::Rc;
use std::time::Instant;

#[cfg(unix)]
pub(crate) use crate::scheduler::poller::Handle;
pub(crate) use crate::scheduler::poller::{AsHandle, Direction, SocketId, handle_of};
use crate::scheduler::poller::{Poller, ScheduledIo};
use crate::scheduler::{self, WaiterKey, current, reactor};

/// A readiness event that was given to one waiter. Dropping it passes it to the next waiter, since
/// the socket may still be ready.
pub(crate) struct Event(Option<Rc<ScheduledIo>>, SocketId, Direction);

impl Event {
    /// Ends the event here, because the call has failed with `WouldBlock` and the next waiter's
    /// would too.
    pub(crate) fn consume(mut self) {
        self.0 = None;
    }
}

impl Drop for Event {
    fn drop(&mut self) {
        if let Some(io) = &self.0 {
            io.waiters(self.1, self.2).notify_one();
        }
    }
}

#[inline]
fn with_io<R>(socket: SocketId, action: impl FnOnce(&ScheduledIo) -> R) -> Option<R> {
    reactor::if_any(|reactor| reactor.poller.as_ref()?.find(socket).map(action)).flatten()
}

/// Records that the socket has no more input: a read has failed with `WouldBlock`, or on a TCP
/// stream has not filled its buffer.
#[inline]
pub(crate) fn note_drained(socket: SocketId) {
    with_io(socket, ScheduledIo::note_drained);
}

/// Whether the socket is known to have had no input at `time`: it was drained earlier, and the
/// poller has taken all events up to `time` without finding one for it.
pub(crate) fn was_drained_at(socket: SocketId, time: Instant) -> bool {
    let look = |poller: &Poller| {
        poller.dispatched_until >= Some(time)
            && poller.find(socket).is_some_and(ScheduledIo::is_drained)
    };
    reactor::if_any(|reactor| reactor.poller.as_ref().is_some_and(look)) == Some(true)
}

/// Whether a read would fail with `WouldBlock`, so that the task can skip it and wait at once.
/// False for an interrupted task, which may be unable to wait and so must try the read.
#[inline]
pub(crate) fn is_drained(socket: SocketId) -> bool {
    scheduler::get().current_is(|me| !me.interrupted.get())
        && with_io(socket, ScheduledIo::is_drained) == Some(true)
}

/// Creates the running scheduler's poller now. Later the process may be out of descriptors.
pub(crate) fn prepare() -> io::Result<()> {
    with_poller(|_| Ok(()))
}

fn with_poller<R>(action: impl FnOnce(&mut Poller) -> io::Result<R>) -> io::Result<R> {
    reactor::with(|reactor| match &mut reactor.poller {
        Some(poller) => action(poller),
        none => action(none.insert(Poller::new()?)),
    })
}

/// The running task's entry in a socket's wait queue. The task must call [`leave`](Self::leave)
/// afterwards.
pub(crate) struct Waiter {
    socket: SocketId,
    direction: Direction,
    io: Rc<ScheduledIo>,
    key: WaiterKey,
}

impl Waiter {
    #[inline]
    pub(crate) fn enter(socket: SocketId, direction: Direction) -> io::Result<Self> {
        let io = with_poller(|poller| poller.begin_wait(socket, direction))?;
        let key = io.waiters(socket, direction).enter(&current(), ());
        Ok(Self { socket, direction, key, io })
    }

    /// Returns the event that woke the task, if the other waiters have not been told of it.
    #[inline]
    pub(crate) fn leave(self) -> Option<Event> {
        let Self { socket, direction, io, key } = self;
        let was_notified = io.waiters(socket, direction).leave(key).is_none();
        reactor::with(|reactor| {
            reactor.poller.iter_mut().for_each(|poller| poller.end_wait(socket))
        });
        (was_notified && socket.wakes_one_at_a_time()).then(|| Event(Some(io), socket, direction))
    }
}
