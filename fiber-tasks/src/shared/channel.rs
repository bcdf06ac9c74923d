//! Rendezvous, bounded and unbounded channels between threads.

mod branches;

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::time::Instant;

use super::queue::{Queue, Receiving, Sending};
use super::{RecvError, SendError};
use crate::blocking::{Reason, cancel, consume_budget, try_block_task_or_thread};

/// Makes a channel that holds up to `capacity` values. With zero, each send waits for a receive.
///
/// Both ends can be cloned, and used by tasks, plain threads and async code at once. The channel
/// closes when all senders or all receivers have been dropped, or when either end calls `close`.
///
/// ```
/// use fiber_tasks::{pool::Pool, shared::channel};
///
/// let ((sender, receiver), pool) = (channel(0), Pool::new(2)?);
/// for n in 1..=3 {
///     let sender = sender.clone();
///     pool.spawn(move || sender.send(n));
/// }
/// drop(sender);
/// assert_eq!(receiver.iter().sum::<u32>(), 6);
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn channel<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    let [senders, receivers] = [1, 1].map(AtomicUsize::new);
    let channel = Arc::new(Channel { queue: Queue::new(capacity), senders, receivers });
    (Sender(Arc::clone(&channel)), Receiver(channel))
}

/// Makes a [`channel`] with no limit, whose senders never wait for room.
///
/// ```
/// let (sender, receiver) = fiber_tasks::shared::unbounded();
/// std::thread::spawn(move || (0..1000).try_for_each(|n| sender.send(n)));
/// assert_eq!(receiver.iter().count(), 1000);
/// ```
pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    channel(usize::MAX)
}

struct Channel<T> {
    queue: Queue<T>,
    senders: AtomicUsize,
    receivers: AtomicUsize,
}

impl<T> Channel<T> {
    fn close(&self) {
        self.queue.close();
    }

    fn len(&self) -> usize {
        self.queue.len()
    }

    fn capacity(&self) -> usize {
        self.queue.capacity
    }

    fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }
}

/// The sending end of a [`channel`], which has an example.
pub struct Sender<T>(Arc<Channel<T>>);

impl<T> Sender<T> {
    /// Sends without blocking.
    ///
    /// # Errors
    ///
    /// If the channel is closed, or has neither room nor a waiting receiver.
    #[inline]
    pub fn try_send(&self, value: T) -> Result<(), SendError<T>> {
        self.0.queue.try_send(value)
    }

    /// As [`send`](Self::send), for async code on any executor. If the future is dropped while it
    /// waits, the value has either been sent or is dropped with it.
    ///
    /// # Errors
    ///
    /// If the channel is closed first.
    pub async fn send_async(&self, value: T) -> Result<(), SendError<T>> {
        let mut sending = Sending::new(&self.0.queue, Some(value));
        poll_fn(|context| sending.poll(context.waker())).await
    }

    #[inline]
    #[track_caller]
    fn send_until(&self, value: T, deadline: Option<Instant>) -> Result<(), SendError<T>> {
        consume_budget();
        let result = match self.try_send(value) {
            Err(SendError::Full(value)) => {
                let mut sending = Sending::new(&self.0.queue, Some(value));
                try_block_task_or_thread(Reason::Send, deadline, |context| {
                    sending.poll(context.waker())
                })
                // A receiver may have taken the value just as the wait was interrupted. The send
                // has then succeeded.
                .unwrap_or_else(|interrupted| match sending.unregister() {
                    true => Ok(()),
                    false => {
                        interrupted.unwind_or_time_out();
                        Err(SendError::Full(sending.value.take().expect("it was not taken")))
                    }
                })
            }
            result => result,
        };
        // The channel may have been closed by a task that was cancelled at the same time as this
        // one.
        result.inspect_err(|_| cancel::unwind_if_newly_cancelled())
    }
}

/// The receiving end of a [`channel`], which has an example.
pub struct Receiver<T>(Arc<Channel<T>>);

impl<T> Receiver<T> {
    /// Receives without blocking.
    ///
    /// # Errors
    ///
    /// If the channel has neither a value nor a waiting sender.
    #[inline]
    pub fn try_recv(&self) -> Result<T, RecvError> {
        self.0.queue.try_recv()
    }

    /// As [`recv`](Self::recv), for async code on any executor. Dropping the future loses no value.
    ///
    /// ```
    /// use fiber_tasks::{pool::Pool, shared::channel};
    ///
    /// let ((sender, receiver), pool) = (channel(0), Pool::new(1)?);
    /// pool.spawn(move || sender.send("from a task"));
    /// let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    /// assert_eq!(runtime.block_on(receiver.recv_async()), Ok("from a task"));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the channel is closed and drained.
    pub async fn recv_async(&self) -> Result<T, RecvError> {
        let mut receiving = Receiving::new(&self.0.queue);
        poll_fn(|context| receiving.poll(context.waker())).await
    }

    #[inline]
    #[track_caller]
    fn recv_until(&self, deadline: Option<Instant>) -> Result<T, RecvError> {
        consume_budget();
        let result = match self.try_recv() {
            Err(RecvError::Empty) => {
                let mut receiving = Receiving::new(&self.0.queue);
                try_block_task_or_thread(Reason::Receive, deadline, |context| {
                    receiving.poll(context.waker())
                })
                .unwrap_or_else(|interrupted| {
                    // A value may have been promised just as the wait was interrupted. The receive
                    // has then succeeded.
                    receiving
                        .unregister()
                        .ok_or_else(|| (interrupted.unwind_or_time_out(), RecvError::Empty).1)
                })
            }
            result => result,
        };
        result.inspect_err(|_| cancel::unwind_if_newly_cancelled())
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        self.0.senders.fetch_add(1, Relaxed);
        Self(Arc::clone(&self.0))
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        self.0.receivers.fetch_add(1, Relaxed);
        Self(Arc::clone(&self.0))
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        if self.0.senders.fetch_sub(1, AcqRel) == 1 {
            self.0.close();
        }
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        if self.0.receivers.fetch_sub(1, AcqRel) == 1 {
            self.0.close();
            // Drop the buffered values now: one may hold a sender, which would keep the channel
            // alive for ever.
            drop(self.0.queue.take_buffer());
        }
    }
}

channel_methods!();
