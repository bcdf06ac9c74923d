//! Lets the scheduler of `fiber-tasks` run inside a future that tokio polls.

/// Calls `f` with tokio's cooperative budget turned off on this thread. Without the feature `tokio`
/// it only calls `f`, whose argument says which of the two happened.
///
/// tokio renews the budget between the polls of a task. A scheduler that runs within one such poll,
/// as it does under `#[tokio::main]`, would find every tokio future pending after 128 operations.
///
/// ```
/// let answer = fiber_context::without_tokio_budget(|_is_lifted| 42);
/// assert_eq!(answer, 42);
/// ```
// It is released, so the check for breaking changes must still see it.
#[cfg_attr(not(semver_checks), doc(hidden))]
pub fn without_tokio_budget<R>(f: impl FnOnce(bool) -> R) -> R {
    #[cfg(feature = "tokio")]
    {
        use std::task::{Context, Poll, Waker};

        let call = std::pin::pin!(tokio::task::unconstrained(async { f(true) }));
        match call.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => result,
            Poll::Pending => unreachable!("the block awaits nothing"),
        }
    }
    #[cfg(not(feature = "tokio"))]
    f(false)
}
