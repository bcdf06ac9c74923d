//! Rendezvous, bounded and unbounded channels.
//!
//! A sender that finds a receiver waiting puts its value in `promised` and wakes it. A receiver
//! that finds a sender waiting takes the value out of the sender's queue entry. So a woken task
//! never has to retry, and no other task can get in ahead of it.
//!
//! No value is dropped while a cell is borrowed, so a destructor may use the same channel.

mod branches;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fmt;
use std::rc::Rc;
use std::time::Instant;

use super::{RecvError, SendError};
use crate::blocking::{Reason, WaitQueue, cancel, consume_budget};

/// Makes a channel that holds up to `capacity` values. With zero, each send waits for a receive.
///
/// Both ends can be cloned. The channel closes when all senders or all receivers have been dropped,
/// or when either end calls `close`.
///
/// ```
/// use fiber_tasks::sync::{SendError, channel};
///
/// let (sender, receiver) = channel(1);
/// assert_eq!(sender.try_send('a'), Ok(()));
/// assert_eq!(sender.try_send('b'), Err(SendError::Full('b')));
/// drop(sender);
/// assert!(receiver.iter().eq(['a']));
/// ```
pub fn channel<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    let channel = Rc::new(Channel {
        capacity,
        buffer: RefCell::default(),
        promised: RefCell::default(),
        sending: WaitQueue::new(),
        receiving: WaitQueue::new(),
        senders: Cell::new(1),
        receivers: Cell::new(1),
    });
    (Sender(Rc::clone(&channel)), Receiver(channel))
}

/// Makes a [`channel`] with no limit, whose senders never wait for room.
///
/// ```
/// let (sender, receiver) = fiber_tasks::sync::unbounded();
/// (0..1000).try_for_each(|n| sender.try_send(n)).unwrap();
/// assert_eq!(receiver.try_recv(), Ok(0));
/// ```
pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    channel(usize::MAX)
}

struct Channel<T> {
    capacity: usize,
    buffer: RefCell<VecDeque<T>>,
    /// One value for each receiver that was notified and has yet to run.
    promised: RefCell<VecDeque<T>>,
    /// Blocked senders, with their values.
    sending: WaitQueue<T>,
    receiving: WaitQueue,
    senders: Cell<usize>,
    receivers: Cell<usize>,
}

impl<T> Channel<T> {
    fn close(&self) {
        self.sending.close();
        self.receiving.close();
    }

    fn len(&self) -> usize {
        self.buffer.borrow().len()
    }

    fn capacity(&self) -> usize {
        self.capacity
    }

    fn is_closed(&self) -> bool {
        self.sending.is_closed()
    }

    #[inline(always)]
    fn take_promised(&self) -> T {
        self.promised.borrow_mut().pop_front().expect("a notified receiver was promised a value")
    }

    #[inline]
    fn send_error(&self, value: T) -> SendError<T> {
        if self.sending.is_closed() { SendError::Closed(value) } else { SendError::Full(value) }
    }

    #[inline]
    fn recv_error(&self) -> RecvError {
        if self.receiving.is_closed() { RecvError::Closed } else { RecvError::Empty }
    }
}

/// The sending end of a [`channel`], which has an example.
pub struct Sender<T>(Rc<Channel<T>>);

impl<T> Sender<T> {
    /// Sends without blocking.
    ///
    /// # Errors
    ///
    /// If the channel is closed, or has neither room nor a waiting receiver.
    #[inline]
    pub fn try_send(&self, value: T) -> Result<(), SendError<T>> {
        let channel = &*self.0;
        if channel.receiving.notify_one().is_some() {
            channel.promised.borrow_mut().push_back(value);
        } else if channel.buffer.borrow().len() < channel.capacity && !channel.sending.is_closed() {
            channel.buffer.borrow_mut().push_back(value);
        } else {
            return Err(channel.send_error(value));
        }
        Ok(())
    }

    #[inline(always)]
    #[track_caller]
    fn send_until(&self, value: T, deadline: Option<Instant>) -> Result<(), SendError<T>> {
        consume_budget();
        match self.try_send(value) {
            Err(SendError::Full(value)) => self
                .0
                .sending
                .wait(value, Reason::Send, deadline)
                .map_err(|value| self.0.send_error(value)),
            Ok(()) => Ok(()),
            Err(closed) => Err(unless_cancelled(closed)),
        }
    }
}

/// Returns `closed`, unless this task has just been cancelled and unwinds instead. The channel may
/// have been closed by a task that was cancelled at the same time.
#[cold]
fn unless_cancelled<R>(closed: R) -> R {
    cancel::unwind_if_newly_cancelled();
    closed
}

/// The receiving end of a [`channel`], which has an example.
pub struct Receiver<T>(Rc<Channel<T>>);

impl<T> Receiver<T> {
    /// Receives without blocking.
    ///
    /// # Errors
    ///
    /// If the channel has neither a value nor a waiting sender.
    #[inline]
    pub fn try_recv(&self) -> Result<T, RecvError> {
        let offered = self.0.sending.notify_one();
        if self.0.capacity == 0 {
            return offered.ok_or_else(|| self.0.recv_error());
        }
        // A sender waits only while the buffer is full.
        let mut buffer = self.0.buffer.borrow_mut();
        let oldest = buffer.pop_front();
        if let Some(offered) = offered {
            buffer.push_back(offered);
        }
        oldest.ok_or_else(|| self.0.recv_error())
    }

    #[inline(always)]
    #[track_caller]
    fn recv_until(&self, deadline: Option<Instant>) -> Result<T, RecvError> {
        consume_budget();
        match self.try_recv() {
            Err(RecvError::Empty) => {
                self.0
                    .receiving
                    .wait((), Reason::Receive, deadline)
                    .map_err(|()| self.0.recv_error())?;
                Ok(self.0.take_promised())
            }
            Ok(value) => Ok(value),
            Err(closed) => Err(unless_cancelled(closed)),
        }
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        self.0.senders.update(|count| count + 1);
        Self(Rc::clone(&self.0))
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        self.0.receivers.update(|count| count + 1);
        Self(Rc::clone(&self.0))
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        if self.0.senders.replace(self.0.senders.get() - 1) == 1 {
            self.0.close();
        }
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        if self.0.receivers.replace(self.0.receivers.get() - 1) == 1 {
            self.0.close();
            // Drop the buffered values now: one may hold a sender, which would keep the channel
            // alive for ever.
            drop(self.0.buffer.take());
        }
    }
}

channel_methods!();
