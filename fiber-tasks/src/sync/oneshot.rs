//! A channel for one value.

use std::time::Duration;

use super::{Receiver, RecvError, SendError, Sender, channel};
use crate::blocking::Branch;

/// Makes a channel for one value, like a promise and its future. With `()`, it signals an event.
///
/// ```
/// use fiber_tasks::{run, spawn, sync::oneshot};
///
/// let (promise, future) = oneshot();
/// let answer = run(|| {
///     spawn(|| promise.send(42));
///     future.recv()
/// });
/// assert_eq!(answer, Ok(42));
/// ```
#[doc(alias("promise", "guard"))]
pub fn oneshot<T>() -> (OneshotSender<T>, OneshotReceiver<T>) {
    let (sender, receiver) = channel(1);
    (OneshotSender(sender), OneshotReceiver(receiver))
}

/// The sending end of a [`oneshot`].
pub struct OneshotSender<T>(Sender<T>);

impl<T> OneshotSender<T> {
    /// Sends the value. This never blocks.
    ///
    /// # Errors
    ///
    /// If the receiver is gone.
    pub fn send(self, value: T) -> Result<(), SendError<T>> {
        self.0.try_send(value)
    }
}

/// The receiving end of a [`oneshot`].
pub struct OneshotReceiver<T>(Receiver<T>);

impl<T> OneshotReceiver<T> {
    /// Blocks until the value has been sent.
    ///
    /// # Errors
    ///
    /// If the sender was dropped unused, or the value was received before.
    #[track_caller]
    pub fn recv(self) -> Result<T, RecvError> {
        self.0.recv()
    }

    /// As [`recv`](Self::recv), for at most `timeout`.
    ///
    /// # Errors
    ///
    /// As `recv`, or if `timeout` passes first.
    #[track_caller]
    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvError> {
        self.0.recv_timeout(timeout)
    }

    /// Receives without blocking.
    ///
    /// # Errors
    ///
    /// As `recv`, or if the value has not been sent yet.
    pub fn try_recv(&self) -> Result<T, RecvError> {
        self.0.try_recv()
    }

    #[doc(hidden)]
    pub fn __recv(&self, result: &mut Option<Result<T, RecvError>>) -> impl Branch {
        self.0.__recv(result)
    }
}

debug_for_any_value!(OneshotSender, OneshotReceiver);
