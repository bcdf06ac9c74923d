//! The cache's one clock, and its one rule: what was not needed for a whole period is stale.

use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::time::{Duration, Instant};

/// Long enough to keep the stacks of a load that comes in waves, and short enough that the memory of
/// a spike goes back within seconds. The documentation of `trim_stale` states this length.
const SECONDS: u64 = 5;

/// The number of a period. All threads count from the same instant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::allocation) struct Period(u32);

impl Period {
    pub(in crate::allocation) const FIRST: Self = Self(0);

    pub(super) fn now() -> Self {
        Self::now_and_time_left().0
    }

    /// The current period, and how long it still lasts.
    pub(super) fn now_and_time_left() -> (Self, Duration) {
        let elapsed = start().elapsed();
        let number = elapsed.as_secs() / SECONDS;
        (Self(number as u32), Duration::from_secs((number + 1) * SECONDS) - elapsed)
    }

    /// Whether a whole period lies between this one and `now`.
    pub(super) fn is_stale(self, now: Self) -> bool {
        now.0.saturating_sub(self.0) > 1
    }
}

/// When the first period began, which is when this was first called.
fn start() -> Instant {
    // Not a `OnceLock`, which a child of `fork` could find locked for good.
    static START: AtomicPtr<Instant> = AtomicPtr::new(ptr::null_mut());

    if START.load(Acquire).is_null() {
        let ours = Box::into_raw(Box::new(Instant::now()));
        if START.compare_exchange(ptr::null_mut(), ours, AcqRel, Acquire).is_err() {
            // SAFETY: the box was not published, so it is still ours.
            drop(unsafe { Box::from_raw(ours) });
        }
    }
    // SAFETY: a box has been published, and is never changed or freed.
    unsafe { *START.load(Acquire) }
}
