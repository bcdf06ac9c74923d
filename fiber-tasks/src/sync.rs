//! Locks and channels for the tasks of one thread. They use no atomics, and are not `Send`.
//!
//! Waiters are served in order. A call that has to block panics outside a task, and unwinds if its
//! task is cancelled. Between threads, use an async primitive through [`wait`](crate::wait).

mod barrier;
mod channel;
mod condvar;
mod errors;
mod mutex;
mod oneshot;
mod queue;

pub use barrier::Barrier;
pub use channel::{Receiver, Sender, channel};
pub use condvar::Condvar;
pub use errors::{RecvError, SendError};
pub use mutex::{Mutex, MutexGuard};
pub use oneshot::{OneshotReceiver, OneshotSender, oneshot};
