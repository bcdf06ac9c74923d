//! Waiting until a socket may be ready.

use std::io;
use std::rc::Rc;
use std::time::Instant;

pub(crate) use crate::scheduler::poller::{AsHandle, Direction, Handle, Identity, handle_of};
use crate::scheduler::poller::{Poller, Watch};
use crate::scheduler::{self, Place, current, reactor};

/// An event, which goes on to the next waiter unless it is found to be used up.
pub(crate) struct Event(Option<Rc<Watch>>, Identity, Direction);

impl Event {
    pub(crate) fn use_up(mut self) {
        self.0 = None;
    }
}

impl Drop for Event {
    fn drop(&mut self) {
        if let Some(watch) = &self.0 {
            watch.waiters(self.1, self.2).notify_one();
        }
    }
}

#[inline]
fn with_watch<R>(socket: Identity, action: impl FnOnce(&Watch) -> R) -> Option<R> {
    reactor::if_any(|reactor| reactor.poller.as_ref()?.find(socket).map(action)).flatten()
}

/// Records that a read has found nothing, or on a TCP stream has taken all that there was.
#[inline]
pub(crate) fn note_drained(socket: Identity) {
    with_watch(socket, Watch::note_drained);
}

/// Whether the poller has looked at `time` or later, and no input had come since the socket was
/// drained.
pub(crate) fn was_drained_at(socket: Identity, time: Instant) -> bool {
    let look = |poller: &Poller| {
        poller.drained_at >= Some(time) && poller.find(socket).is_some_and(Watch::is_drained)
    };
    reactor::if_any(|reactor| reactor.poller.as_ref().is_some_and(look)) == Some(true)
}

/// Whether a read would only be told to wait. A task that may not wait is left to try.
#[inline]
pub(crate) fn is_drained(socket: Identity) -> bool {
    scheduler::get().current_is(|me| !me.interrupted.get())
        && with_watch(socket, Watch::is_drained) == Some(true)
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
    socket: Identity,
    direction: Direction,
    watch: Rc<Watch>,
    place: Place,
}

impl Waiter {
    #[inline]
    pub(crate) fn enter(socket: Identity, direction: Direction) -> io::Result<Self> {
        let watch = with_poller(|poller| poller.begin_wait(socket, direction))?;
        let place = watch.waiters(socket, direction).enter(&current(), ());
        Ok(Self { socket, direction, place, watch })
    }

    #[inline]
    pub(crate) fn leave(self) -> Option<Event> {
        let Self { socket, direction, watch, place } = self;
        let was_notified = watch.waiters(socket, direction).leave(place).is_none();
        reactor::with(|reactor| {
            reactor.poller.iter_mut().for_each(|poller| poller.end_wait(socket))
        });
        (was_notified && socket.takes_turns()).then(|| Event(Some(watch), socket, direction))
    }
}
