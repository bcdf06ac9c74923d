//! User-land threads on [`fiber_context`]: straight-line code that blocks a task, never its thread.
//!
//! ```
//! use fiber_tasks::{run, spawn, sync::channel};
//!
//! let total = run(|| {
//!     let (sender, receiver) = channel(0);
//!     let producer = spawn(move || (1..=3).try_for_each(|n| sender.send(n)));
//!     let total: u32 = receiver.iter().sum();
//!     producer.join().unwrap().unwrap();
//!     total
//! });
//! assert_eq!(total, 6);
//! ```
//!
//! [`run`] turns the calling thread into a scheduler. Its tasks take turns, and stay on that
//! thread, so they need not be `Send`. A task that blocks or yields switches straight to the next.
//! [`wait`] blocks a task on any future, which is how tasks do I/O and talk to other threads. A
//! [`pool::Pool`] spreads tasks over threads.
//!
//! # Cancellation
//!
//! [`JoinHandle::cancel`], the end of [`run`] and a deadlock cancel tasks. A cancelled task unwinds
//! with the payload [`TaskCancelled`] from the call that it is blocked in, or else from the next
//! one that blocks or yields; the panic hook is not called. Its destructors may block as usual.
//!
//! A task that catches the payload stays cancelled, and unwinds again. One that catches it 16 times
//! aborts the process, as does one that can never get out of a destructor.
//!
//! Rust tells only whether a *thread* is panicking. So if two tasks panic, and both are blocked in
//! destructors at once, cancelling the later one unwinds it twice, which aborts.
//!
//! With `panic = "abort"`, nothing unwinds: the tasks left at the end of `run` are leaked, and
//! cancelling a started task aborts.
#![deny(unsafe_code)]

mod blocking;
mod cancel;
mod future;
mod job;
mod local;
mod outside;
mod policy;
pub mod pool;
mod run;
mod scheduler;
mod scope;
mod spawn;
pub mod sync;
mod task;

pub use blocking::{sleep, yield_now};
pub use cancel::TaskCancelled;
pub use future::{wait, wait_timeout};
pub use local::LocalKey;
pub use policy::{ByPriority, Policy, ReadyTask, RoundRobin};
pub use run::{Deadlock, run, try_run};
pub use scope::{Scope, ScopedJoinHandle, scope};
pub use spawn::{Builder, JoinHandle, spawn};

/// The error of a timed wait.
///
/// ```
/// use std::{future, time::Duration};
///
/// let never = future::pending::<()>();
/// let result = fiber_tasks::run(|| fiber_tasks::wait_timeout(never, Duration::from_millis(1)));
/// assert!(result.is_err());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TimedOut;

impl std::fmt::Display for TimedOut {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the wait timed out")
    }
}

impl std::error::Error for TimedOut {}

/// Sets a cell that is known to be empty, without the test for something to drop.
#[inline(always)]
fn fill<T>(cell: &std::cell::Cell<Option<T>>, value: Option<T>) {
    std::mem::forget(cell.replace(value));
}

/// Ends the process, where tasks can be neither continued nor unwound.
#[cold]
fn abort(message: &str) -> ! {
    use std::io::Write;
    // Not `eprintln!`, whose output a test harness would swallow.
    let _ = writeln!(std::io::stderr(), "\nfatal task error: {message}");
    std::process::abort()
}
