//! The `Waker` that a task gives to the futures it polls.
//!
//! A task *arms* its waker just before it blocks. The first wake after that posts a message to the
//! scheduler's mailbox, and any other wake only sets a flag. Dropping the last clone of an armed
//! waker also posts a message, so that the scheduler can detect a deadlock.

use std::cell::Cell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::task::{Wake, Waker};

use super::{Mailbox, Message, Stamp};

/// No task is blocked on the waker, so a wake is only recorded.
const IDLE: u8 = 0;
/// A task is blocked on the waker, so a wake posts a message.
const ARMED: u8 = 1;
/// It has been woken since the last reset.
const WOKEN: u8 = 2;

thread_local! {
    /// The mailbox of the last task that this thread has woken. It is only ever compared.
    static LAST_WOKEN: Cell<*const Mailbox> = const { Cell::new(std::ptr::null()) };
}

/// What a waker points to.
#[derive(Default)]
pub(crate) struct WakerState {
    state: AtomicU8,
    mailbox: OnceLock<Arc<Mailbox>>,
    /// The index of the task, and the stamp of the wait, that it was last armed for. A wake that
    /// races with the next arming may read the new values, which only causes a needless poll.
    task: AtomicUsize,
    stamp: AtomicU64,
}

impl WakerState {
    /// Makes the next wake post a message to `mailbox`. Returns false if the waker has been woken
    /// already, or belongs to another scheduler.
    pub(crate) fn arm(&self, mailbox: &Arc<Mailbox>, task: usize, stamp: Stamp) -> bool {
        self.task.store(task, Relaxed);
        self.stamp.store(stamp, Relaxed);
        Arc::ptr_eq(self.mailbox.get_or_init(|| Arc::clone(mailbox)), mailbox)
            && self.state.compare_exchange(IDLE, ARMED, AcqRel, Acquire).is_ok()
    }

    /// Clears the record of wakes, and returns whether there was one. What a thread wrote before
    /// its wake is visible afterwards.
    pub(crate) fn reset(&self) -> bool {
        self.state.swap(IDLE, AcqRel) == WOKEN
    }

    /// Whether the last task that this thread has woken, since the previous call, has a mailbox
    /// other than `own`. A reply from another thread is then likely.
    pub(crate) fn has_woken_others(own: &Mailbox) -> bool {
        let last = LAST_WOKEN.replace(std::ptr::null());
        !last.is_null() && !std::ptr::eq(last, own)
    }

    fn post(&self, message: fn(usize, Stamp) -> Message) {
        if self.state.swap(WOKEN, AcqRel) == ARMED {
            let mailbox = self.mailbox.get().expect("an armed waker has a mailbox");
            LAST_WOKEN.set(Arc::as_ptr(mailbox));
            mailbox.post(message(self.task.load(Relaxed), self.stamp.load(Relaxed)));
        }
    }
}

impl Wake for WakerState {
    fn wake(self: Arc<Self>) {
        self.post(Message::Woken);
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.post(Message::Woken);
    }
}

impl Drop for WakerState {
    fn drop(&mut self) {
        self.post(Message::WakerDropped);
    }
}

/// A `Waker`, together with direct access to the state that it points to.
pub(crate) struct TaskWaker {
    pub(crate) inner: Arc<WakerState>,
    pub(crate) waker: Waker,
}

impl TaskWaker {
    pub(crate) fn new(inner: Arc<WakerState>) -> Self {
        Self { waker: Waker::from(Arc::clone(&inner)), inner }
    }

    /// Resets the waker for reuse, if no future has kept a clone. Returns whether it did.
    #[inline(always)]
    pub(crate) fn reclaim(&self) -> bool {
        // One reference for each field.
        let unshared = Arc::strong_count(&self.inner) == 2;
        if unshared {
            self.inner.state.store(IDLE, Relaxed);
        }
        unshared
    }
}
