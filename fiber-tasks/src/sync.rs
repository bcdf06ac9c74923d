//! Locks and channels for the tasks of one thread. They use no atomics, and are not `Send`.
//!
//! Waiters are served in order. A call that has to block panics outside a task, and unwinds if its
//! task is cancelled. Between threads, use those of [`shared`](crate::shared).

/// `Deref`, `Debug` and `Display` for guards with a field `value`.
macro_rules! stands_for_its_value {
    ($($guard:ident),*) => {$(
        impl<T: ?Sized> std::ops::Deref for $guard<'_, T> {
            type Target = T;

            fn deref(&self) -> &T {
                &self.value
            }
        }

        shows_its_value!($guard);
    )*};
}

#[macro_use]
mod methods;

mod barrier;
mod channel;
mod condvar;
mod errors;
mod mutex;
mod oneshot;
mod rwlock;
mod semaphore;

pub use barrier::Barrier;
pub use channel::{Iter, Receiver, Sender, channel, unbounded};
pub use condvar::Condvar;
pub use errors::{RecvError, SendError};
pub use mutex::{Mutex, MutexGuard};
pub use oneshot::{OneshotReceiver, OneshotSender, oneshot};
pub use rwlock::{RwLock, RwLockReadGuard, RwLockWriteGuard};
pub use semaphore::{Permit, Semaphore};
