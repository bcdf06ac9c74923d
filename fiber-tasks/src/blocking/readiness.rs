//! Waiting until a socket may be ready.

use std::io;
use std::rc::Rc;
use std::time::Instant;

pub(crate) use crate::scheduler::poller::{AsHandle, Direction, Handle, SocketId, handle_of};
use crate::scheduler::poller::{Poller, ScheduledIo};
use crate::scheduler::{self, WaiterKey, current, reactor};

/// An event, which goes on to the next waiter unless it is found to be used up.
pub(crate) struct Event(Option<Rc<ScheduledIo>>, SocketId, Direction);

impl Event {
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

/// Records that a read has found nothing, or on a TCP stream has taken all that there was.
#[inline]
pub(crate) fn note_drained(socket: SocketId) {
    with_io(socket, ScheduledIo::note_drained);
}

/// Whether the poller has looked at `time` or later, and no input had come since the socket was
/// drained.
pub(crate) fn was_drained_at(socket: SocketId, time: Instant) -> bool {
    let look = |poller: &Poller| {
        poller.drained_at >= Some(time) && poller.find(socket).is_some_and(ScheduledIo::is_drained)
    };
    reactor::if_any(|reactor| reactor.poller.as_ref().is_some_and(look)) == Some(true)
}

/// Whether a read would only be told to wait. A task that may not wait is left to try.
#[inline]
pub(crate) fn is_drained(socket: SocketId) -> bool {
    scheduler::get().current_is(|me| !me.interrupted.get())
        && with_io(socket, ScheduledIo::is_drained) == Some(true)
}

/// Gives the running scheduler its poller now, while descriptors can be had.
pub(crate) fn prepare() -> io::Result<()> {
    with_poller(|_| Ok(()))
}

fn with_poller<R>(action: impl FnOnce(&mut Poller) -> io::Result<R>) -> io::Result<R> {
    reactor::with(|reactor| match &mut reactor.poller {
        Some(poller) => action(poller),
        none => action(none.insert(Poller::new()?)),
    })
}

/// The running task's place among those that wait for a socket. It must [`leave`](Self::leave).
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
