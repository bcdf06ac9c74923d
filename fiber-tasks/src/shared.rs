//! Locks and channels that work between threads. Inside a task a wait blocks only that task, and
//! elsewhere it blocks the thread.
//!
//! [`channel()`], [`Mutex`], [`RwLock`], [`Condvar`] and [`Semaphore`] have the same methods as
//! their namesakes in [`sync`](crate::sync), so moving from one to the other is a change of import.
//! They differ in [who gets a released lock](#fairness). [`OnceLock`] is for a value whose
//! initialiser may block.
//!
//! A wait unwinds if its task is cancelled, and then loses no message, permit or wake-up. There is
//! no poisoning, and a deadlock among their users is not reported.
//!
//! ```
//! use fiber_tasks::pool::{self, Pool};
//! use fiber_tasks::{shared::Mutex, yield_now};
//!
//! static TOTAL: Mutex<u32> = Mutex::new(0);
//!
//! Pool::new(2)?.install(|| {
//!     pool::for_each(1..=4, |n| {
//!         let mut total = TOTAL.lock();
//!         yield_now();
//!         *total += n;
//!     });
//! });
//! assert_eq!(*TOTAL.lock(), 10);
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! # Fairness
//!
//! Channels serve their waiters in order. A lock or a semaphore wakes them in order, but a caller
//! that is already running may get in first, because it would be slow to wait for another thread to
//! wake up at every release. A waiter that has been overtaken a few times is handed the lock
//! directly, so none starves.

// `permits` is the algorithm behind the locks, the semaphore and `OnceLock`, and `queue` the one
// behind channels. Both wait through `Waker`s and know nothing of tasks, so loom can check them.
// The other modules add the blocking and the public types.
mod channel;
mod condvar;
mod locks;
mod once_lock;
mod permits;
mod queue;
mod semaphore;
mod small_map;

/// What the algorithms are built from. Their model check puts loom's types here.
mod primitives {
    pub(super) use std::sync::atomic::AtomicBool;
    pub(super) use std::sync::{Mutex, MutexGuard};
}

pub use channel::{Iter, Receiver, Sender, channel, unbounded};
pub use condvar::Condvar;
pub use locks::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
pub use once_lock::OnceLock;
pub use semaphore::{Permit, Semaphore};

pub use crate::sync::{RecvError, SendError};
