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
//! The module `net` has sockets for them, [`wait`] blocks a task on any future, and [`select!`] on
//! the first of several things. A [`pool::Pool`] spreads tasks over threads.
//!
//! A call that could block but need not, such as a `send` with room, also yields now and then. So
//! treat each such call as one that may switch.
//!
//! # Cancellation
//!
//! [`JoinHandle::cancel`], the end of [`run`] and a deadlock cancel tasks, and [`timeout`] cancels a
//! closure. A cancelled task unwinds with the payload [`TaskCancelled`] from the call that it is
//! blocked in, or else from the next one that blocks or yields; the panic hook is not called. Its
//! destructors may block as usual, except on a socket. One that is unwinding already is left to
//! finish. A task that catches the payload stays cancelled, and unwinds again.
//!
//! To limit I/O without an unwind, use [`with_deadline`]. To put a cancellation off, use
//! [`uninterrupted`]. The [manual](manual::cancellation) has the whole account.
//!
//! With `panic = "abort"`, nothing unwinds: the tasks left at the end of `run` are leaked, and
//! cancelling a started task aborts.
#![deny(unsafe_code)]

mod blocking;
mod blocking_pool;
mod inspect;
mod local;
#[cfg(feature = "net")]
pub mod net;
pub mod pool;
mod run;
mod scheduler;
mod scope;
mod select;
mod simulate;
mod spawn;
mod stdin;
#[macro_use]
pub mod sync;
// After `sync`, whose macros it uses.
pub mod shared;

mod task;
mod ticker;
mod timeout;

pub use blocking::{TimedOut, sleep, uninterrupted, wait, wait_timeout, with_deadline, yield_now};
pub use blocking_pool::spawn_blocking;
pub use fiber_context::stack::StackError;
pub use inspect::{Counters, Stall, counters, current, dump, on_stall, set_name};
pub use local::LocalKey;
pub use run::{run, try_run};
pub use scheduler::{
    ByPriority, Deadlock, Dump, Policy, ReadyTask, RoundRobin, now, with_turn_hooks,
};
pub use scope::{Scope, ScopedJoinHandle, scope};
pub use simulate::simulate;
pub use spawn::{Builder, JoinHandle, spawn};
pub use stdin::{Stdin, stdin};
pub use task::{TaskCancelled, TaskId, TaskInfo, TurnHooks, is_cancellation};
pub use ticker::Ticker;
pub use timeout::timeout;

/// The pages of the manual on this crate.
pub mod manual {
    #[doc(no_inline)]
    pub use fiber_context::manual::{cancellation, pools, services, stuck, tasks};
}

/// Runs the examples of the README and the manual.
#[cfg(all(doctest, feature = "net", not(behaviour_only)))]
mod examples {
    #[doc = include_str!("../README.md")]
    mod readme {}
    #[doc = include_str!("../../docs/tasks.md")]
    mod tasks {}
    #[doc = include_str!("../../docs/pools.md")]
    mod pools {}
    #[doc = include_str!("../../docs/services.md")]
    mod services {}
    #[doc = include_str!("../../docs/cancellation.md")]
    mod cancellation {}
    #[doc = include_str!("../../docs/stuck.md")]
    mod stuck {}
}

/// What `select!` expands to.
#[doc(hidden)]
pub mod __private {
    pub use crate::select::{choose, deadline, enable, timeout, wait};
}
