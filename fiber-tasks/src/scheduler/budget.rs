//! Cooperative scheduling. A task whose calls never have to block, such as reads from a socket that
//! always has data, would keep its thread for ever. So each such call takes a unit of a budget.

use std::cell::Cell;

use super::Scheduler;

/// A task makes between this many calls and twice as many before it must yield. tokio's is 128 too.
const CALLS: u32 = 128;

/// All tasks of a thread share one budget, as renewing it at each switch would cost a store. When
/// it runs out, the running task yields only if it has spent all of it alone.
pub(super) struct Budget {
    left: Cell<u32>,
    /// The turn of the last renewal, identified by the scheduler's two checkpoint counters.
    renewed_at: Cell<(u64, usize)>,
}

impl Budget {
    pub(super) const fn new() -> Self {
        Self { left: Cell::new(CALLS), renewed_at: Cell::new((0, 0)) }
    }
}

impl Scheduler {
    /// Takes a unit of the budget. Returns whether that was the last, so that it must be renewed.
    #[inline(always)]
    pub(crate) fn consume_budget(&self) -> bool {
        self.budget.left.update(|left| left - 1);
        self.budget.left.get() == 0
    }

    /// Makes the next call run out of budget again.
    pub(crate) fn keep_budget_spent(&self) {
        self.budget.left.set(1);
    }

    /// Returns whether the last renewal was in this turn too.
    pub(crate) fn renew_budget(&self) -> bool {
        let turn = (self.checkpoints.get(), self.turns_until_checkpoint.get());
        self.budget.left.set(CALLS);
        self.budget.renewed_at.replace(turn) == turn
    }
}
