//! Locks and channels for the tasks of one thread. They use no atomics, and are not `Send`. Between
//! threads, use those of [`shared`](crate::shared).
//!
//! - [`channel()`], [`unbounded()`] and [`oneshot()`] pass values between tasks.
//! - [`Mutex`] and [`RwLock`] guard a value, and may be held while the task blocks.
//! - [`Condvar`], [`Semaphore`] and [`Barrier`] make tasks wait for each other.
//!
//! Waiters are served in order. A call that has to block panics outside a task, and unwinds if its
//! task is cancelled.

// Each type keeps its blocked tasks in a `WaitQueue`, and hands a lock or a value straight to the
// first of them. The public blocking methods come from the macros of `methods`.

/// `Deref`, `Debug` and `Display` for guards with a field `value`.
macro_rules! impl_deref_and_fmt {
    ($($guard:ident),*) => {$(
        impl<T: ?Sized> std::ops::Deref for $guard<'_, T> {
            type Target = T;

            fn deref(&self) -> &T {
                &self.value
            }
        }

        impl_fmt!($guard);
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
