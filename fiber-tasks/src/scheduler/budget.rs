//! How long a turn may go on through calls that could block, but need not.

use std::cell::Cell;

use super::Scheduler;

/// A turn has at least so many such calls, and at most twice as many.
const CALLS: u32 = 128;

/// A switch does not renew it, which would cost each yield a store. It runs out whoever spends
/// it, and ends the turn only if one turn has spent it all.
pub(super) struct Budget {
    left: Cell<u32>,
    /// Counts that no two turns share, as they were at the last renewal.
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

    /// Returns whether the last renewal was in this turn too.
    pub(crate) fn renew_budget(&self) -> bool {
        let turn = (self.polls.get(), self.turns_until_poll.get());
        self.budget.left.set(CALLS);
        self.budget.renewed_at.replace(turn) == turn
    }
}
