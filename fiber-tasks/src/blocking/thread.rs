//! Blocking a thread that runs no task.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Instant;

use super::TimedOut;
use crate::task::mailbox::Mailbox;

/// Wakes the blocked thread. `thread::park` would not do, as it could use up an `unpark` that is
/// meant for the caller.
struct ThreadWaker(Mailbox<()>);

impl Wake for ThreadWaker {
    fn wake(self: Arc<Self>) {
        self.0.post(());
    }
}

/// Polls until the result is ready, and once more when `deadline` has passed.
pub(crate) fn block_thread<T>(
    mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
    deadline: Option<Instant>,
) -> Result<T, TimedOut> {
    let own = Arc::new(ThreadWaker(Mailbox::new()));
    let (waker, mut wakes) = (Waker::from(Arc::clone(&own)), Vec::new());
    loop {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        if let Poll::Ready(output) = poll(&mut Context::from_waker(&waker)) {
            return Ok(output);
        }
        if left.is_some_and(|left| left.is_zero()) {
            return Err(TimedOut);
        }
        own.0.sleep(left);
        own.0.collect(&mut wakes);
        wakes.clear();
    }
}
