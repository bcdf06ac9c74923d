//! Sending and receiving as branches of `select!`. They wait in the same queues as plain sends and
//! receives.

use std::task::Context;

use super::{Receiver, RecvError, SendError, Sender};
use crate::blocking::Branch;
use crate::scheduler::{WaiterKey, current};

impl<T> Receiver<T> {
    #[doc(hidden)]
    pub fn __recv(&self, result: &mut Option<Result<T, RecvError>>) -> impl Branch {
        RecvBranch { receiver: self, key: None, result }
    }
}

struct RecvBranch<'a, 'b, T> {
    receiver: &'a Receiver<T>,
    key: Option<WaiterKey>,
    result: &'b mut Option<Result<T, RecvError>>,
}

impl<T> Branch for RecvBranch<'_, '_, T> {
    fn attempt(&mut self, _: &mut Context<'_>) -> bool {
        *self.result = Some(self.receiver.try_recv())
            .filter(|result| !matches!(result, Err(RecvError::Empty)));
        self.result.is_some()
    }

    fn is_ready(&self) -> bool {
        let channel = &self.receiver.0;
        !channel.buffer.borrow().is_empty()
            || !channel.sending.is_empty()
            || channel.receiving.is_closed()
    }

    fn register(&mut self) -> bool {
        self.key = Some(self.receiver.0.receiving.enter(&current(), ()));
        true
    }

    fn unregister(&mut self) -> bool {
        let channel = &self.receiver.0;
        if self.key.take().is_some_and(|key| channel.receiving.leave(key).is_none()) {
            *self.result = Some(Ok(channel.take_promised()));
        }
        self.result.is_some()
    }
}

impl<T> Sender<T> {
    #[doc(hidden)]
    pub fn __send(
        &self,
        slot: &mut Option<T>,
        result: &mut Option<Result<(), SendError<T>>>,
    ) -> impl Branch {
        SendBranch { sender: self, slot, key: None, result }
    }
}

struct SendBranch<'a, 'b, 'c, T> {
    sender: &'a Sender<T>,
    slot: &'b mut Option<T>,
    key: Option<WaiterKey>,
    result: &'c mut Option<Result<(), SendError<T>>>,
}

impl<T> Branch for SendBranch<'_, '_, '_, T> {
    fn attempt(&mut self, _: &mut Context<'_>) -> bool {
        match self.slot.take().map(|value| self.sender.try_send(value)) {
            Some(Err(SendError::Full(value))) => *self.slot = Some(value),
            result => *self.result = result,
        }
        self.result.is_some()
    }

    fn is_ready(&self) -> bool {
        let channel = &self.sender.0;
        let has_room = channel.buffer.borrow().len() < channel.capacity;
        self.slot.is_some()
            && (has_room || !channel.receiving.is_empty() || channel.sending.is_closed())
    }

    fn register(&mut self) -> bool {
        self.key = self.slot.take().map(|value| self.sender.0.sending.enter(&current(), value));
        true
    }

    fn unregister(&mut self) -> bool {
        if let Some(key) = self.key.take() {
            *self.slot = self.sender.0.sending.leave(key);
            *self.result = self.slot.is_none().then_some(Ok(()));
        }
        self.result.is_some()
    }
}
