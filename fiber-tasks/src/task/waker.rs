//! A task's waker.

use std::cell::Cell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::task::{Wake, Waker};

use super::{Mailbox, Message, Stamp};

/// No task is blocked on the signal, so a wake is only recorded.
const IDLE: u8 = 0;
/// A task is blocked on it, and a wake is posted.
const ARMED: u8 = 1;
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
    /// The task and the wait that it was last armed for. A waker that races with the next arming
    /// may read the new ones, and then only causes a needless poll.
    task: AtomicUsize,
    stamp: AtomicU64,
}

impl WakerState {
    /// Has the next wake posted to `mailbox`. Returns false if it has been woken already, or belongs
    /// to another scheduler.
    pub(crate) fn arm(&self, mailbox: &Arc<Mailbox>, task: usize, stamp: Stamp) -> bool {
        self.task.store(task, Relaxed);
        self.stamp.store(stamp, Relaxed);
        Arc::ptr_eq(self.mailbox.get_or_init(|| Arc::clone(mailbox)), mailbox)
            && self.state.compare_exchange(IDLE, ARMED, AcqRel, Acquire).is_ok()
    }

    /// Forgets the wakes so far, and acquires what was done before them. Returns whether there
    /// was one.
    pub(crate) fn reset(&self) -> bool {
        self.state.swap(IDLE, AcqRel) == WOKEN
    }

    /// Whether, since the last call, this thread has woken a task of another mailbox than `own`.
    pub(crate) fn has_woken_others(own: &Mailbox) -> bool {
        let last = LAST_WOKEN.replace(std::ptr::null());
        !last.is_null() && !std::ptr::eq(last, own)
    }

    fn post(&self, message: fn(usize, Stamp) -> Message) {
        if self.state.swap(WOKEN, AcqRel) == ARMED {
            let mailbox = self.mailbox.get().expect("an armed signal has a mailbox");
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

/// A waker, with the scheduler's view of it.
pub(crate) struct TaskWaker {
    pub(crate) signal: Arc<WakerState>,
    pub(crate) waker: Waker,
}

impl TaskWaker {
    pub(crate) fn new(signal: Arc<WakerState>) -> Self {
        Self { waker: Waker::from(Arc::clone(&signal)), signal }
    }

    /// If no future has kept a clone, makes it as good as new, to serve another.
    #[inline(always)]
    pub(crate) fn reclaim(&self) -> bool {
        let unshared = Arc::strong_count(&self.signal) == 2;
        if unshared {
            self.signal.state.store(IDLE, Relaxed);
        }
        unshared
    }
}
