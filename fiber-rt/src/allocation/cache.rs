//! The default allocator, and its cache of idle stacks.
//!
//! A stack comes from the first of these places that has one:
//!
//! | Place | Holds | Costs |
//! |---|---|---|
//! | [`local`] | a thread's latest idle stacks | a few instructions |
//! | an [`arena`]'s [`burst`] cache | the idle stacks that a repeated burst needs | a lock, for a batch |
//! | an arena's [`slabs`] | addresses without memory | system calls, for a batch |
//!
//! Each of these files uses only those below it. Every program links them, so helpers that run once
//! for a batch are kept out of line.
//!
//! # When memory goes back
//!
//! Time is cut into [periods](period), and what was not needed for a whole period is stale. A stale
//! stack goes back to the system, and a stale burst is forgotten. A stack that stays in the cache
//! gives back its deep pages once in each period.
//!
//! No thread of ours watches the clock. The rule is applied by [`trim_stale`], and by an arena
//! whenever it handles a batch.

mod arena;
mod burst;
mod list;
mod local;
mod period;
mod slabs;

use std::cell::Cell;
use std::time::Duration;

use arena::Arena;
pub(super) use arena::{Origin, after_fork};
pub(crate) use local::{expect_migration, put_in_hot_slot};
pub(super) use local::{put_in_free_list, refill, take, trim_every_arena};
pub(super) use period::Period;

use crate::system::valgrind;

/// How many batches one call of [`trim_stale`] releases, which takes about a millisecond.
const MAX_BATCHES_PER_TRIM: usize = 16;

thread_local! {
    /// The period in which [`trim_stale`] last did its work. `None` if it found the cache empty.
    static LAST_TRIM: Cell<Option<Period>> = const { Cell::new(None) };
}

/// Keeps a thread's cache open. Dropping it releases the idle stacks, and frees the arena for a
/// later thread.
pub(super) struct OpenCache {
    /// The thread-local that names the arena may be freed first: see `local::LOCALS_ARE_FREED`.
    first_arena: &'static Arena,
}

impl OpenCache {
    pub(super) fn new() -> Self {
        // Memcheck must be told of each reuse of a stack, which only a trip through the slabs does.
        if !valgrind::memcheck_is_watching() {
            local::open();
        }
        Self { first_arena: Arena::current() }
    }
}

impl Drop for OpenCache {
    fn drop(&mut self) {
        local::close();
        // Later destructors may still use the arena, beside the thread that takes it over.
        let arena = Arena::try_current().unwrap_or(self.first_arena);
        arena.release_all();
        arena.leave();
    }
}

/// Gives this thread's idle stacks back to the system now.
///
/// ```
/// use fiber_context::{Generator, stack};
///
/// Generator::new(|y| y.suspend(1)).count();
/// stack::trim();
/// assert_eq!(stack::trim_stale(), None);
/// ```
// Inlined, it could use the thread-locals of a thread that its fiber has left.
#[inline(never)]
pub fn trim() {
    local::release_all();
    Arena::try_current().into_iter().for_each(Arena::release_all);
    LAST_TRIM.set(None);
}

/// Gives back the stacks that have lain idle for 5 to 10 seconds, and the deep pages of the idle
/// stacks that stay. Returns when to call it again, or `None` if this thread has no idle stack.
///
/// A scheduler calls this before each sleep, and sleeps no longer than it says. If nothing is
/// due, the call only reads the clock. Otherwise it works for about a millisecond at most, and returns
/// zero if there is more to do. After a late call, the next one may find stacks stale sooner.
///
/// ```
/// use std::sync::mpsc;
/// use std::time::Duration;
/// use fiber_context::{Generator, stack};
///
/// let (requests, inbox) = mpsc::channel();
/// requests.send(7).unwrap();
/// drop(requests);
/// loop {
///     match inbox.recv_timeout(stack::trim_stale().unwrap_or(Duration::MAX)) {
///         Ok(n) => assert!(Generator::new(move |y| y.suspend(n)).eq([7])),
///         Err(mpsc::RecvTimeoutError::Timeout) => {}
///         Err(mpsc::RecvTimeoutError::Disconnected) => break,
///     }
/// }
/// ```
// Not inlined, for the same reason as `trim`.
#[inline(never)]
pub fn trim_stale() -> Option<Duration> {
    let own_arena = Arena::try_current()?;
    let (now, time_left) = Period::now_and_time_left();
    match LAST_TRIM.get() {
        Some(last) if last == now => return Some(time_left),
        Some(_) => {
            // Every arena, as a thread without a scheduler never calls this.
            let mut budget = MAX_BATCHES_PER_TRIM;
            for arena in Arena::all() {
                budget -= arena.release_stale(now, budget);
                if budget == 0 {
                    return Some(Duration::ZERO);
                }
            }
            local::end_period();
        }
        None => {}
    }
    let has_more_to_do = !local::is_empty() || own_arena.is_caching(now);
    LAST_TRIM.set(has_more_to_do.then_some(now));
    has_more_to_do.then_some(time_left)
}
