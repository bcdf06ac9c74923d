//! The payload of a cancellation.

use std::any::Any;
use std::{error, fmt};

use crate::task::body::Payload;

/// The payload with which a cancelled task unwinds, and so the error of joining it.
///
/// ```
/// use fiber_tasks::{TaskCancelled, run, spawn, yield_now};
///
/// run(|| {
///     let endless = spawn(|| loop { yield_now() });
///     yield_now();
///     endless.cancel();
///     assert!(endless.join().unwrap_err().is::<TaskCancelled>());
/// });
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TaskCancelled;

impl TaskCancelled {
    pub(crate) fn payload() -> Payload {
        Box::new(Self)
    }
}

impl fmt::Display for TaskCancelled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the task was cancelled")
    }
}

impl error::Error for TaskCancelled {}

/// Whether a caught payload comes from a task's cancellation, a [`timeout`](crate::timeout) or the
/// drop of a coroutine, and not from a panic. Code that catches panics should rethrow such a
/// payload.
///
/// ```
/// use std::panic::{catch_unwind, resume_unwind};
/// use std::time::Duration;
/// use fiber_tasks::{is_cancellation, run, sleep, timeout};
///
/// fn status_of(handler: fn()) -> u16 {
///     match catch_unwind(handler) {
///         Ok(()) => 200,
///         Err(payload) if is_cancellation(&payload) => resume_unwind(payload),
///         Err(_) => 500,
///     }
/// }
///
/// run(|| {
///     assert_eq!(status_of(|| panic!("a bug")), 500);
///     assert!(timeout(Duration::from_millis(1), || status_of(|| sleep(Duration::MAX))).is_err());
/// });
/// ```
// With `&dyn Any` for a parameter, `&payload` would silently test the type of the box.
#[allow(clippy::borrowed_box)]
pub fn is_cancellation(payload: &Box<dyn Any + Send>) -> bool {
    payload.is::<TaskCancelled>() || fiber_context::is_forced_unwind(payload)
}
