//! Sending and receiving as branches of `select!`. They wait in the same lists as plain sends and
//! receives.

use std::task::{Context, Waker};

use super::{Receiver, Receiving, RecvError, SendError, Sender, Sending};
use crate::blocking::Branch;
use crate::scheduler::current;

impl<T> Receiver<T> {
    #[doc(hidden)]
    pub fn __recv(&self, result: &mut Option<Result<T, RecvError>>) -> impl Branch {
        let receiving = Receiving::new(&self.0.queue);
        RecvBranch { receiver: self, receiving, waker: Waker::noop().clone(), result }
    }
}

struct RecvBranch<'a, 'b, T> {
    receiver: &'a Receiver<T>,
    receiving: Receiving<'a, T>,
    /// The waker of the last attempt, for `register`.
    waker: Waker,
    result: &'b mut Option<Result<T, RecvError>>,
}

impl<T> Branch for RecvBranch<'_, '_, T> {
    fn attempt(&mut self, context: &mut Context<'_>) -> bool {
        match self.receiver.try_recv() {
            Err(RecvError::Empty) => self.waker.clone_from(context.waker()),
            result => *self.result = Some(result),
        }
        self.result.is_some()
    }

    fn register(&mut self) -> bool {
        self.receiving.register(&self.waker, current().selected())
    }

    fn unregister(&mut self) -> bool {
        *self.result = self.receiving.unregister().map(Ok);
        self.result.is_some()
    }

    fn needs_waker(&self) -> bool {
        true
    }

    fn works_outside_tasks(&self) -> bool {
        true
    }
}

impl<T> Sender<T> {
    #[doc(hidden)]
    pub fn __send(
        &self,
        slot: &mut Option<T>,
        result: &mut Option<Result<(), SendError<T>>>,
    ) -> impl Branch {
        let sending = Sending::new(&self.0.queue, None);
        SendBranch { sender: self, slot, sending, waker: Waker::noop().clone(), result }
    }
}

struct SendBranch<'a, 'b, 'c, T> {
    sender: &'a Sender<T>,
    slot: &'b mut Option<T>,
    sending: Sending<'a, T>,
    /// The waker of the last attempt, for `register`.
    waker: Waker,
    result: &'c mut Option<Result<(), SendError<T>>>,
}

impl<T> Branch for SendBranch<'_, '_, '_, T> {
    fn attempt(&mut self, context: &mut Context<'_>) -> bool {
        match self.slot.take().map(|value| self.sender.try_send(value)) {
            Some(Err(SendError::Full(value))) => {
                *self.slot = Some(value);
                self.waker.clone_from(context.waker());
            }
            result => *self.result = result,
        }
        self.result.is_some()
    }

    fn register(&mut self) -> bool {
        self.sending.value = self.slot.take();
        self.sending.value.is_none() || self.sending.register(&self.waker, current().selected())
    }

    fn unregister(&mut self) -> bool {
        *self.result = self.sending.unregister().then_some(Ok(()));
        if let Some(value) = self.sending.value.take() {
            *self.slot = Some(value);
        }
        self.result.is_some()
    }

    fn needs_waker(&self) -> bool {
        true
    }

    fn works_outside_tasks(&self) -> bool {
        true
    }
}
