//! The one part of a scheduler that other threads touch.
//!
//! A sender pays for a system call only if the receiver is asleep. Both decide that under the lock:
//! the receiver falls asleep only while there is no mail, and a sender that finds it asleep wakes it.

use std::mem;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Duration;

use super::primitives::{AtomicBool, Condvar, Mutex, MutexGuard};

pub(crate) struct Mailbox<M> {
    inbox: Mutex<Inbox<M>>,
    /// Spares the receiver the lock. It changes only under the lock.
    has_mail: AtomicBool,
    arrived: Condvar,
}

struct Inbox<M> {
    mail: Vec<M>,
    asleep: Option<Sleep>,
}

enum Sleep {
    OnCondvar,
    /// In a call that this waker ends.
    #[cfg_attr(not(feature = "net"), allow(dead_code))]
    Elsewhere(Waker),
}

impl<M> Mailbox<M> {
    pub(crate) fn new() -> Self {
        Self {
            inbox: Mutex::new(Inbox { mail: Vec::new(), asleep: None }),
            has_mail: AtomicBool::new(false),
            arrived: Condvar::new(),
        }
    }

    fn lock(&self) -> MutexGuard<'_, Inbox<M>> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn post(&self, message: M) {
        let mut inbox = self.lock();
        inbox.mail.push(message);
        let asleep = inbox.asleep.take();
        self.has_mail.store(true, Relaxed);
        drop(inbox);
        match asleep {
            None => {}
            Some(Sleep::OnCondvar) => self.arrived.notify_one(),
            Some(Sleep::Elsewhere(waker)) => waker.wake(),
        }
    }

    /// This may lag behind a post.
    #[inline]
    pub(crate) fn has_mail(&self) -> bool {
        self.has_mail.load(Relaxed)
    }

    /// Exchanges the mail for `empty`, so that neither side allocates.
    pub(crate) fn collect(&self, empty: &mut Vec<M>) {
        let mut inbox = self.lock();
        self.has_mail.store(false, Relaxed);
        mem::swap(&mut inbox.mail, empty);
    }

    /// Sleeps until there is mail, for at most `limit`. It may return early.
    pub(crate) fn sleep(&self, limit: Option<Duration>) {
        let mut inbox = self.lock();
        if !inbox.mail.is_empty() {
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

    /// Unless there is mail, calls `sleep`, during which a post wakes `waker`. Returns whether it did.
    #[cfg_attr(not(feature = "net"), allow(dead_code))]
    pub(crate) fn sleep_elsewhere(&self, waker: Waker, sleep: impl FnOnce()) -> bool {
        let mut inbox = self.lock();
        if !inbox.mail.is_empty() {
            return false;
        }
        inbox.asleep = Some(Sleep::Elsewhere(waker));
        drop(inbox);
        sleep();
        self.lock().asleep = None;
        true
    }
}
