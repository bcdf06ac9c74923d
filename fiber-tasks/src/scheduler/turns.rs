//! Switching from one task to the next.
//!
//! The scheduler has no fiber of its own. The task that gives up control picks the next one and
//! switches straight to it. If none is ready, the thread sleeps on that task's stack.

use std::rc::Rc;
use std::time::Instant;
use std::{mem, panic};

use fiber_context::Builder;
use fiber_context::stack::StackError;

use super::{Deadlock, Idle, Scheduler, current, get, note_panic, reactor};
use crate::task::{Reason, State, SwitchGuard, Task, TaskFiber, TaskRef, abort};

/// The most turns between two polls of the reactor.
const MAX_TURNS_PER_POLL: usize = 64;

/// The turns between two polls while there is no reactor. Such a poll only does maintenance.
const TURNS_PER_IDLE_POLL: usize = 1024;

/// Maintenance is done before each sleep, and this often in a scheduler that never sleeps.
const CHECKPOINTS_PER_MAINTENANCE: u64 = 256;

/// Why a turn ends.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TurnEnd {
    Yields,
    Blocks,
    Ends,
}

/// Blocks `me`, the running task, until it is woken.
///
/// Inlined, with its callers, into the task's own function: a return across a switch is
/// mispredicted.
#[inline(always)]
pub(crate) fn block(me: &TaskRef, reason: Reason) {
    #[inline(never)]
    fn successor(me: &TaskRef) -> Option<TaskFiber> {
        note_panic();
        rotate(false).map(|(fiber, _)| fiber).or_else(|| choose_next(me, false))
    }
    me.state.set(State::Blocked(reason));
    switch(me, successor(me));
}

/// Puts the running task back in the queue, and returns it when it has its next turn.
#[inline(always)]
#[track_caller]
pub(crate) fn yield_turn() -> TaskRef {
    #[cold]
    #[track_caller]
    fn slow_path() -> (TaskRef, Option<TaskFiber>) {
        let me = current();
        let next = choose_next(&me, true);
        (me, next)
    }
    note_panic();
    let (me, next) = match rotate(true) {
        Some((next, me)) => (me, Some(next)),
        None => slow_path(),
    };
    switch(&me, next);
    me
}

#[inline(always)]
fn switch(me: &Task, next: Option<TaskFiber>) {
    if let Some(next) = next {
        // The previous task has stored its own handle, so this returns nothing to drop.
        mem::forget(next.resume_into(&me.fiber, SwitchGuard));
    }
}

/// The fast path: round robin, no checkpoint is due, and the next task has started. Returns that task's
/// fiber, and the task that was running.
#[inline(always)]
fn rotate(requeue: bool) -> Option<(TaskFiber, TaskRef)> {
    let scheduler = get();
    let turns = scheduler.turns_until_checkpoint.get().checked_sub(1)?;
    let turn = scheduler.ready.rotate(&scheduler.current, requeue)?;
    scheduler.turns_until_checkpoint.set(turns);
    scheduler.publish_turn();
    Some(turn)
}

/// The slow path. Returns the next task's fiber, or `None` if `me` runs again.
#[inline(always)]
fn choose_next(me: &TaskRef, still_ready: bool) -> Option<TaskFiber> {
    let scheduler = get();
    // A task that yields goes behind those that the reactor has woken.
    scheduler.count_turn(me, if still_ready { TurnEnd::Yields } else { TurnEnd::Blocks });
    if still_ready {
        scheduler.ready.push(Rc::clone(me));
    }
    scheduler.advance(Some(me))
}

/// The fiber for a task that has not started.
#[inline(always)]
pub(crate) fn new_fiber(builder: Builder) -> Result<TaskFiber, StackError> {
    builder.fiber(|_, guard| {
        mem::forget(guard);
        let task = current();
        task.execute();
        let scheduler = get();
        scheduler.remove_task(&task);
        scheduler.count_turn(&task, TurnEnd::Ends);
        (
            scheduler.advance(None).expect("only the task that asks can be chosen without a fiber"),
            SwitchGuard,
        )
    })
}

impl Scheduler {
    #[inline(always)]
    fn count_turn(&self, me: &TaskRef, turn_end: TurnEnd) {
        match self.turns_until_checkpoint.get().checked_sub(1) {
            Some(turns) => self.turns_until_checkpoint.set(turns),
            None => self.checkpoint(me, turn_end),
        }
    }

    /// All the work that the fast path of a switch leaves out.
    #[inline(never)]
    fn checkpoint(&self, me: &TaskRef, turn_end: TurnEnd) {
        if self.hooked.get() {
            self.end_turn(me, turn_end == TurnEnd::Ends);
        }
        self.panics.end_epoch_if_over();
        if self.checkpoints.get().is_multiple_of(CHECKPOINTS_PER_MAINTENANCE) {
            self.maintain();
        }
        let driver = self.driver();
        driver.iter().for_each(|driver| driver.end_turn(me));
        if let Some(left) = self.checkpoints_until_poll.get().checked_sub(1) {
            return self.schedule_poll_in(left);
        }
        // If no task is ready, `idle` follows and polls both.
        if turn_end == TurnEnd::Yields || self.ready.len() > 0 {
            reactor::if_any(|reactor| reactor.poll());
            driver.iter().for_each(|driver| driver.poll());
        }
        self.schedule_poll();
    }

    #[inline]
    pub(crate) fn poll_at_next_switch(&self) {
        self.turns_until_checkpoint.set(0);
        self.checkpoints_until_poll.set(0);
    }

    /// Polls once per pass over the ready queue, so that busy tasks do not starve waiting ones. More
    /// often would cost system calls, and a pool would start jobs faster than its tasks end.
    fn schedule_poll(&self) {
        self.schedule_poll_in(match self.reactor.borrow().is_some() {
            true => self.ready.len().min(MAX_TURNS_PER_POLL),
            false => TURNS_PER_IDLE_POLL,
        });
    }

    fn schedule_poll_in(&self, turns: usize) {
        let checks_each_turn = self.hooked.get() || self.panics.in_epoch();
        self.checkpoints.update(|checkpoints| checkpoints + 1);
        self.turns_until_checkpoint.set(if checks_each_turn { 0 } else { turns });
        self.checkpoints_until_poll.set(if checks_each_turn { turns } else { 0 });
    }

    /// Makes the next task the current one, and returns its fiber unless it is `me`.
    #[inline(always)]
    fn advance(&self, me: Option<&TaskRef>) -> Option<TaskFiber> {
        loop {
            let Some(task) = self.ready.pop() else {
                self.idle();
                continue;
            };
            let fiber = match task.fiber.take() {
                None if me.is_some_and(|me| Rc::ptr_eq(me, &task)) => None,
                None => match self.default_fiber() {
                    Ok(fiber) => Some(fiber),
                    Err(error) => {
                        self.fail_to_start(&task, &error);
                        continue;
                    }
                },
                fiber => fiber,
            };
            if self.hooked.get() {
                self.begin_turn(&task);
            }
            self.current.set(Some(task));
            self.publish_turn();
            return fiber;
        }
    }

    #[inline(always)]
    fn default_fiber(&self) -> Result<TaskFiber, StackError> {
        #[inline(never)]
        fn sized(bytes: usize) -> Result<TaskFiber, StackError> {
            new_fiber(Builder::new().stack_size(bytes))
        }
        match self.stack_size.get() {
            None => new_fiber(Builder::new()),
            Some(bytes) => sized(bytes),
        }
    }

    /// A task that can get no stack fails as if it had panicked.
    #[cold]
    fn fail_to_start(&self, task: &TaskRef, error: &StackError) {
        let error = error.to_string();
        // Its destructors run in no task, so they cannot block.
        let _last = self.current.take();
        task.take_body()
            .fail(panic::catch_unwind(|| panic!("a task could not start: {error}")).unwrap_err());
        self.remove_task(task);
    }

    /// Returns when a task may be ready.
    #[inline(never)]
    fn idle(&self) {
        if let Some(driver) = self.driver() {
            match driver.park() {
                Idle::TaskReady => self.reactor().poll(),
                Idle::Sleep { until, is_brief } => {
                    self.sleep(until, is_brief);
                    driver.unpark();
                }
            }
            driver.check_shutdown();
        } else if self.is_simulated() && self.skip_to_next_timer() {
        } else if self.can_be_woken() {
            self.sleep(None, false);
        } else if !self.panics.assume_one_caught() {
            self.break_deadlock();
        }
        self.schedule_poll();
    }

    /// The next timer to sleep for. A simulation has none: its clock jumps.
    fn next_real_timer(&self) -> Option<Instant> {
        reactor::if_any(|reactor| reactor.next_timer())?.filter(|_| !self.is_simulated())
    }

    fn can_be_woken(&self) -> bool {
        self.next_real_timer().is_some()
            || reactor::if_any(|reactor| reactor.awaits_events()) == Some(true)
    }

    fn sleep(&self, latest: Option<Instant>, is_brief: bool) {
        // A message is waiting, perhaps from this very thread. Skip the cost of reading the clock.
        if self.reactor().mailbox.has_messages() {
            return self.reactor().poll();
        }
        let until = [latest, self.next_real_timer(), self.maintain()].into_iter().flatten().min();
        self.publish_counts();
        self.with_status(|status| status.set_awake(false));
        self.reactor().sleep(until, is_brief);
        self.with_status(|status| status.set_awake(true));
        self.reactor().deliver();
    }

    /// In a simulation, moves the clock to the next timer. Returns whether a task is now ready.
    fn skip_to_next_timer(&self) -> bool {
        let mut reactor = self.reactor();
        reactor.poll();
        if self.ready.len() == 0 && reactor.next_timer().is_some_and(|next| self.jump_to(next)) {
            reactor.deliver();
        }
        self.ready.len() > 0
    }

    /// No task can ever be woken. Records the deadlock, and cancels them all.
    #[cold]
    fn break_deadlock(&self) {
        if !self.closing.get() {
            let deadlock = Deadlock::new(self.dump(0));
            if cfg!(panic = "abort") {
                abort(&deadlock.to_string());
            }
            self.deadlock.set(Some(deadlock));
        } else if self.tasks.borrow().iter().all(|task| task.cancelled.get()) {
            abort(
                "cancelled tasks are blocked for good, in destructors, in `uninterrupted`, or in a scope \
                 that waits for such a task. Let none of these wait for something that cannot happen.",
            );
        }
        // While the run ends, a scope in a destructor may have tasks that are not cancelled yet.
        self.close(|_| true);
    }
}
