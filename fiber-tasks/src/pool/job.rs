//! Work that has not started, and so can go to any thread.

use std::panic::Location;

use super::handle::Spawned;
use super::latch::Latch;
use super::stack_job::JobRef;
use crate::scheduler::{self, TaskAddress};

/// Two words, which pass in registers. With an enum of four, a scoped job took twice as long.
pub(super) type Job = Box<dyn Work>;

pub(super) trait Work: Send {
    /// Runs it in the current task, which was started for it.
    fn run(self: Box<Self>);

    /// What its owner waits on, unless it is spawned.
    fn latch(&self) -> Option<&Latch>;

    fn spawned_at(&self) -> &'static Location<'static> {
        self.latch().expect("only a spawned job has no latch").made_at
    }

    /// Whether its owner has taken it back.
    fn is_taken_back(&self) -> bool {
        false
    }

    /// If this is a job of the scope with that latch, calls its closure and returns true. The caller
    /// must then count the latch down, so this adds one to `counts`.
    fn call_if_in(&mut self, _scope: &Latch, _counts: &mut usize) -> bool {
        false
    }
}

impl Work for Spawned {
    fn run(self: Box<Self>) {
        Self::run(*self, Some(TaskAddress::of(&scheduler::current())));
    }

    fn latch(&self) -> Option<&Latch> {
        None
    }

    fn spawned_at(&self) -> &'static Location<'static> {
        Self::spawned_at(self)
    }
}

impl Work for JobRef {
    fn run(self: Box<Self>) {
        Self::run(*self);
    }

    fn latch(&self) -> Option<&Latch> {
        Some(Self::latch(self))
    }

    fn is_taken_back(&self) -> bool {
        self.is_claimed()
    }
}
