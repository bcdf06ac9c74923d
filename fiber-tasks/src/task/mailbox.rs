//! A queue of messages for one thread, on which that thread can sleep. It is how other threads wake
//! and cancel a scheduler's tasks.
//!
//! A sender makes a system call only if the receiver is asleep. No wake-up is lost, because both
//! sides decide under the lock: the receiver falls asleep only if there are no messages, and a
//! sender that finds it asleep wakes it.

use std::mem;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Duration;

use super::primitives::{AtomicBool, Condvar, Mutex, MutexGuard};

pub(crate) struct Mailbox<M> {
    inbox: Mutex<Inbox<M>>,
    /// Lets the receiver check for messages without locking. It changes only under the lock.
    has_messages: AtomicBool,
    arrived: Condvar,
}

struct Inbox<M> {
    messages: Vec<M>,
    asleep: Option<Sleep>,
}

enum Sleep {
    OnCondvar,
    /// In another call, such as `epoll_wait`, which this waker ends.
    #[cfg_attr(not(feature = "net"), allow(dead_code))]
    Elsewhere(Waker),
}

impl<M> Mailbox<M> {
    pub(crate) fn new() -> Self {
        Self {
            inbox: Mutex::new(Inbox { messages: Vec::new(), asleep: None }),
            has_messages: AtomicBool::new(false),
            arrived: Condvar::new(),
        }
    }

    fn lock(&self) -> MutexGuard<'_, Inbox<M>> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn post(&self, message: M) {
        let mut inbox = self.lock();
        inbox.messages.push(message);
        let asleep = inbox.asleep.take();
        self.has_messages.store(true, Relaxed);
        drop(inbox);
        match asleep {
            None => {}
            Some(Sleep::OnCondvar) => self.arrived.notify_one(),
            Some(Sleep::Elsewhere(waker)) => waker.wake(),
        }
    }

    /// Whether there are messages. It takes no lock, and so may miss one that was just posted.
    #[inline]
    pub(crate) fn has_messages(&self) -> bool {
        self.has_messages.load(Relaxed)
    }

    /// Moves all messages into `empty`. The two vectors are swapped, so that their allocations are
    /// reused.
    pub(crate) fn collect(&self, empty: &mut Vec<M>) {
        let mut inbox = self.lock();
        self.has_messages.store(false, Relaxed);
        mem::swap(&mut inbox.messages, empty);
    }

    /// Sleeps until there is a message, for at most `limit`. It may return early.
    pub(crate) fn sleep(&self, limit: Option<Duration>) {
        let mut inbox = self.lock();
        if !inbox.messages.is_empty() {
            return;
        }
        inbox.asleep = Some(Sleep::OnCondvar);
        let mut inbox = match limit {
            Some(limit) => {
                self.arrived.wait_timeout(inbox, limit).unwrap_or_else(PoisonError::into_inner).0
            }
            None => self.arrived.wait(inbox).unwrap_or_else(PoisonError::into_inner),
        };
        inbox.asleep = None;
    }

    /// Calls `sleep`, and has a message that is posted meanwhile wake `waker`. If there are
    /// messages already, returns false without calling it.
    #[cfg_attr(not(feature = "net"), allow(dead_code))]
    pub(crate) fn sleep_elsewhere(&self, waker: Waker, sleep: impl FnOnce()) -> bool {
        let mut inbox = self.lock();
        if !inbox.messages.is_empty() {
            return false;
        }
        inbox.asleep = Some(Sleep::Elsewhere(waker));
        drop(inbox);
        sleep();
        self.lock().asleep = None;
        true
    }
}
