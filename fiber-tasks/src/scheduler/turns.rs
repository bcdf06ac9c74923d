//! Who runs next. The scheduler has no fiber of its own: the task that gives up control picks the
//! next, and sleeps on its own stack if there is none.

use std::rc::Rc;
use std::time::Instant;
use std::{mem, panic};

use fiber_context::Builder;
use fiber_context::stack::StackError;

use super::{Deadlock, Idle, Scheduler, current, get, note_panic, reactor};
use crate::task::{Reason, State, SwitchGuard, Task, TaskFiber, TaskRef, abort};

/// The most turns between two polls of the reactor.
const MAX_TURNS_PER_POLL: usize = 64;

/// The same while there is no reactor, and a poll serves only the maintenance.
const TURNS_PER_IDLE_POLL: usize = 1024;

/// For a scheduler that is never idle.
const POLLS_PER_MAINTENANCE: u64 = 256;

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
        // Tasks hand over no handles.
        mem::forget(next.resume_into(&me.fiber, SwitchGuard));
    }
}

/// The usual case: round robin, no poll is due, and the next task has started.
#[inline(always)]
fn rotate(requeue: bool) -> Option<(TaskFiber, TaskRef)> {
    let scheduler = get();
    let turns = scheduler.turns_until_poll.get().checked_sub(1)?;
    let turn = scheduler.ready.rotate(&scheduler.current, requeue)?;
    scheduler.turns_until_poll.set(turns);
    scheduler.publish_turn();
    Some(turn)
}

/// Every other case. `None` if `me` goes on.
#[inline(always)]
fn choose_next(me: &TaskRef, still_ready: bool) -> Option<TaskFiber> {
    let scheduler = get();
    // A task that yields goes behind those that the reactor has woken.
    scheduler.poll_if_due(me, if still_ready { TurnEnd::Yields } else { TurnEnd::Blocks });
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
        scheduler.poll_if_due(&task, TurnEnd::Ends);
        (
            scheduler.advance(None).expect("only the task that asks can be chosen without a fiber"),
            SwitchGuard,
        )
    })
}

impl Scheduler {
    /// Once for each round of the ready queue, so that busy tasks do not starve waiting ones.
    #[inline(always)]
    fn poll_if_due(&self, me: &TaskRef, turn_end: TurnEnd) {
        match self.turns_until_poll.get().checked_sub(1) {
            Some(turns) => self.turns_until_poll.set(turns),
            None => self.poll(me, turn_end),
        }
    }

    #[inline(never)]
    fn poll(&self, me: &TaskRef, turn_end: TurnEnd) {
        if self.hooked.get() {
            self.end_turn(me, turn_end == TurnEnd::Ends);
        }
        self.panics.end_epoch_if_over();
        if self.polls.get().is_multiple_of(POLLS_PER_MAINTENANCE) {
            self.maintain();
        }
        let driver = self.driver();
        driver.iter().for_each(|driver| driver.end_turn(me));
        // With no task ready, going idle does all this.
        if turn_end == TurnEnd::Yields || self.ready.len() > 0 {
            reactor::if_any(|reactor| reactor.poll());
            driver.iter().for_each(|driver| driver.poll());
        }
        self.schedule_poll();
    }

    #[inline]
    pub(crate) fn poll_at_next_switch(&self) {
        self.turns_until_poll.set(0);
    }

    fn schedule_poll(&self) {
        self.polls.update(|polls| polls + 1);
        self.turns_until_poll.set(if self.hooked.get() || self.panics.is_on() {
            0
        } else if self.reactor.borrow().is_some() {
            self.ready.len().min(MAX_TURNS_PER_POLL)
        } else {
            TURNS_PER_IDLE_POLL
        });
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
                Idle::Over => self.reactor().poll(),
                Idle::Sleep { until, is_brief } => {
                    self.sleep(until, is_brief);
                    driver.unpark();
                }
            }
            driver.check_shutdown();
        } else if self.is_simulated() && self.skip_to_next_timer() {
        } else if self.can_be_woken() {
            self.sleep(None, false);
        } else if !self.panics.release_one() {
            self.break_deadlock();
        }
        self.schedule_poll();
    }

    /// The next timer, as far as real time leads to it.
    fn next_real_timer(&self) -> Option<Instant> {
        reactor::if_any(|reactor| reactor.next_timer())?.filter(|_| !self.is_simulated())
    }

    fn can_be_woken(&self) -> bool {
        self.next_real_timer().is_some()
            || reactor::if_any(|reactor| reactor.awaits_events()) == Some(true)
    }

    fn sleep(&self, latest: Option<Instant>, is_brief: bool) {
        // Mail that is there already, as a wake from this very thread is, needs no clock.
        if self.reactor().mailbox.has_mail() {
            return self.reactor().poll();
        }
        let until = [latest, self.next_real_timer(), self.maintain()].into_iter().flatten().min();
        self.publish_counts();
        self.with_status(|status| status.set_awake(false));
        self.reactor().sleep(until, is_brief);
        self.with_status(|status| status.set_awake(true));
        self.reactor().deliver();
    }

    /// Returns whether that, or what had happened already, has woken a task.
    fn skip_to_next_timer(&self) -> bool {
        let mut reactor = self.reactor();
        reactor.poll();
        if self.ready.len() == 0 && reactor.next_timer().is_some_and(|next| self.jump_to(next)) {
            reactor.deliver();
        }
        self.ready.len() > 0
    }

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
