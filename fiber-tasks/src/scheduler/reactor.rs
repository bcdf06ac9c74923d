//! The reactor: it wakes tasks for timers, for sockets, and for messages from any thread. When no
//! task is ready, the thread sleeps here.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{hint, thread};

use super::driver::cancel_here;
#[cfg(feature = "net")]
use super::poller::Poller;
use super::{get, has_passed, new_stamp, now, wake};
use crate::task::{Mailbox, Message, RegionKind, Stamp, Task, TaskRef, WakerState};

/// How long a thread that expects a message spins before it sleeps. Waking a thread takes up to
/// about half as long, and with a shorter spin two threads that answer each other keep falling
/// asleep.
const SPIN: Duration = Duration::from_micros(100);

/// A timer's deadline, and a stamp that tells timers with the same deadline apart.
pub(crate) type Timer = (Instant, Stamp);

/// The value of [`Task::armed`] once no clone of the waker is left.
const ORPHANED: Stamp = Stamp::MAX;

pub(crate) struct Reactor {
    timers: BTreeMap<Timer, TaskRef>,
    /// How many tasks wait for a waker that still exists.
    armed: usize,
    pub(super) mailbox: Arc<Mailbox>,
    /// A buffer that is swapped with the mailbox's. It is empty between deliveries.
    messages: Vec<Message>,
    /// The last sleep was ended by a message, so soon that spinning would have caught it.
    was_woken_soon: bool,
    /// Made when a task first waits for a socket.
    #[cfg(feature = "net")]
    pub(crate) poller: Option<Poller>,
}

pub(crate) fn with<R>(action: impl FnOnce(&mut Reactor) -> R) -> R {
    action(&mut get().reactor())
}

/// As [`with`], but only if a task of this run has needed the reactor.
pub(crate) fn if_any<R>(action: impl FnOnce(&mut Reactor) -> R) -> Option<R> {
    get().reactor.borrow_mut().as_mut().map(action)
}

/// Creates the run's reactor, with a mailbox that other threads already know. The run must have
/// none yet.
pub(crate) fn start(mailbox: Arc<Mailbox>) {
    get().reactor.replace(Some(Reactor::new(mailbox)));
}

impl Reactor {
    pub(super) fn new(mailbox: Arc<Mailbox>) -> Self {
        Self {
            timers: BTreeMap::new(),
            armed: 0,
            mailbox,
            messages: Vec::new(),
            was_woken_soon: false,
            #[cfg(feature = "net")]
            poller: None,
        }
    }

    pub(crate) fn set_timer(&mut self, deadline: Instant, task: TaskRef) -> Timer {
        let timer = (deadline, new_stamp());
        self.timers.insert(timer, task);
        timer
    }

    pub(crate) fn clear_timer(&mut self, timer: Timer) {
        self.timers.remove(&timer);
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        self.timers.first_key_value().map(|(timer, _)| timer.0)
    }

    /// Arms a waker to wake `task`, whose `armed` is zero again after that wake. Returns false if
    /// the waker has been woken already, or belongs to another scheduler.
    pub(crate) fn arm(&mut self, waker: &WakerState, task: &Task) -> bool {
        let stamp = new_stamp();
        let is_armed = waker.arm(&self.mailbox, task.index.get(), stamp);
        if is_armed {
            task.armed.set(stamp);
            self.armed += 1;
        }
        is_armed
    }

    pub(crate) fn disarm(&mut self, task: &Task) {
        self.armed -= usize::from(!matches!(task.armed.replace(0), 0 | ORPHANED));
    }

    /// Wakes the tasks whose socket, waker or timer has fired. It never blocks.
    pub(super) fn poll(&mut self) {
        #[cfg(feature = "net")]
        if let Some(poller) = &mut self.poller {
            poller.poll_if_due();
        }
        self.deliver();
    }

    /// Delivers the messages, and fires the timers that are due.
    ///
    /// Timers fire last, after every socket event and message from before their deadline. So a
    /// reply that came in time beats its timeout, however long the thread was busy.
    pub(super) fn deliver(&mut self) {
        let due = has_passed(self.next_timer()).then(now);
        #[cfg(feature = "net")]
        if let Some(poller) = self.poller.as_mut().filter(|_| due.is_some()) {
            poller.dispatch_all(due);
        }
        if self.mailbox.has_messages() {
            self.deliver_messages();
        }
        while let Some(due) = due
            && let Some(timer) = self.timers.first_entry().filter(|timer| timer.key().0 <= due)
        {
            let task = timer.remove();
            if task.has_region(|kind| matches!(kind, RegionKind::Timeout { .. })) {
                task.interrupted.set(true);
            }
            wake(task);
        }
    }

    fn deliver_messages(&mut self) {
        let waiting = |index, stamp| get().task_at(index).filter(|task| task.armed.get() == stamp);
        self.mailbox.collect(&mut self.messages);
        for message in self.messages.drain(..) {
            match message {
                Message::Woken(index, stamp) => {
                    let Some(task) = waiting(index, stamp) else { continue };
                    self.armed -= 1;
                    task.armed.set(0);
                    wake(task);
                }
                Message::WakerDropped(index, stamp) => {
                    let Some(task) = waiting(index, stamp) else { continue };
                    self.armed -= 1;
                    task.armed.set(ORPHANED);
                }
                Message::Cancel(index, id) => _ = cancel_here(index, id),
                Message::Unpark => {}
            }
        }
    }

    /// Whether a socket or a waker can still wake a task.
    pub(super) fn awaits_events(&self) -> bool {
        #[cfg(feature = "net")]
        if self.poller.as_ref().is_some_and(Poller::is_awaited) {
            return true;
        }
        self.armed > 0
    }

    /// Sleeps until something happens, and at most until `until`.
    ///
    /// It spins first if a message is likely to come at once, which saves both threads a system
    /// call. That is assumed if this thread has just woken a task of another, if the last message
    /// came quickly, or if the caller says `is_brief`.
    pub(super) fn sleep(&mut self, until: Option<Instant>, is_brief: bool) {
        let start = Instant::now();
        let expects_message =
            WakerState::has_woken_others(&self.mailbox) | self.was_woken_soon | is_brief;
        if !(expects_message && self.spin(until.map_or(start + SPIN, |end| end.min(start + SPIN))))
        {
            self.sleep_for(until.map(|until| until.saturating_duration_since(Instant::now())));
        }
        self.was_woken_soon = self.mailbox.has_messages() && start.elapsed() < SPIN;
    }

    /// Returns whether something happened before `end`.
    fn spin(&mut self, end: Instant) -> bool {
        loop {
            // Check the mailbox for about as long as the system calls below take.
            if (0..64).any(|_| (hint::spin_loop(), self.mailbox.has_messages()).1) {
                #[cfg(feature = "net")]
                self.poller.iter_mut().for_each(Poller::poll_if_due);
                return true;
            }
            #[cfg(feature = "net")]
            if let Some(poller) = self.poller.as_mut().filter(|poller| poller.is_awaited())
                && poller.poll(Some(Duration::ZERO)) > 0
            {
                return true;
            }
            if end <= Instant::now() {
                return false;
            }
            // The sender may need this core.
            thread::yield_now();
        }
    }

    fn sleep_for(&mut self, limit: Option<Duration>) {
        #[cfg(feature = "net")]
        if let Some(poller) = self.poller.as_mut().filter(|poller| poller.is_awaited()) {
            if !self.mailbox.sleep_elsewhere(poller.waker(), || _ = poller.poll(limit)) {
                poller.poll_if_due();
            }
            return;
        }
        if limit != Some(Duration::ZERO) {
            self.mailbox.sleep(limit);
        }
    }
}
