//! Refuses a stack before the system has nothing left to give.
//!
//! A refused stack is an error that the program can handle, but a refused heap block aborts it. The
//! counts only decide when to ask the system, so threads may race on them.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::system::{self, Backoff, StackError, StackErrorKind};

/// Stacks leave one byte free for this many that they take.
const SPARE_DIVISOR: usize = 16;

/// The mappings that stacks leave free, counted in guards.
const SPARE_GUARDS: usize = 256;

/// The least that stacks leave free, under a limit so tight that a whole slab is refused.
const MIN_SPARE_BYTES: usize = 256 * 1024;

/// While stacks take less than this, the system is not asked.
const UNCHECKED_BYTES: usize = 32 << 20;
const UNCHECKED_GUARDS: usize = 16 * 1024;

static BYTES: AtomicUsize = AtomicUsize::new(0);
static GUARDS: AtomicUsize = AtomicUsize::new(0);

/// How far each count may grow before the system is asked again.
static APPROVED_BYTES: AtomicUsize = AtomicUsize::new(0);
static APPROVED_GUARDS: AtomicUsize = AtomicUsize::new(UNCHECKED_GUARDS);

static GUARD_BACKOFF: Backoff = Backoff::new();

/// Whether `length` more bytes may be mapped for stacks.
pub(super) fn admit_bytes(length: usize) -> Result<(), StackError> {
    let held = BYTES.load(Relaxed);
    let (wanted, spare) = (held.saturating_add(length), held / SPARE_DIVISOR);
    if held >= UNCHECKED_BYTES && wanted > APPROVED_BYTES.load(Relaxed) {
        let trial = length.saturating_add(spare + spare / 2);
        // A trial mapping briefly takes memory that another thread may need. So close to a known
        // limit we calculate instead. A failed trial is not repeated with less, as that would creep
        // up to an unknown limit.
        let ahead = match system::bytes_left() {
            Some((left, limit)) if left / 2 < trial => {
                left.checked_sub(length.saturating_add(spare)).ok_or(limit)?.min(spare / 2)
            }
            _ => system::try_to_map(trial).map(|()| spare / 2)?,
        };
        APPROVED_BYTES.store(wanted.saturating_add(ahead), Relaxed);
    }
    Ok(())
}

/// Whether one more stack of `length` bytes may be mapped, after a whole slab was refused.
pub(super) fn admit_last_stack(length: usize) -> Result<(), StackError> {
    let needed = length + MIN_SPARE_BYTES;
    match system::bytes_left() {
        Some((left, limit)) if left < needed => Err(limit.into()),
        // This close to the limit, a trial mapping could make another thread's allocation fail.
        Some((left, _)) if left / 2 < needed => Ok(()),
        _ => system::try_to_map(needed),
    }
}

/// Whether `count` more guards may be made.
pub(super) fn admit_guards(count: usize) -> Result<(), StackError> {
    let wanted = GUARDS.load(Relaxed) + count;
    if count > 0 && wanted > APPROVED_GUARDS.load(Relaxed) {
        let surplus =
            || system::guards_left().map_or(Some(0), |left| left.checked_sub(SPARE_GUARDS + count));
        let surplus = GUARD_BACKOFF.retry(surplus).ok_or(StackErrorKind::Mappings)?;
        // Half, as the rest of the program makes mappings too.
        APPROVED_GUARDS.store(wanted + surplus / 2, Relaxed);
    }
    Ok(())
}

pub(super) fn record_mapped(bytes: usize, guards: usize) {
    BYTES.fetch_add(bytes, Relaxed);
    GUARDS.fetch_add(guards, Relaxed);
}

pub(super) fn record_unmapped(bytes: usize, guards: usize) {
    // The rest of the program may take what a burst leaves, so the next burst asks again.
    let held = BYTES.fetch_sub(bytes, Relaxed);
    APPROVED_BYTES.fetch_min(held.saturating_add(held / SPARE_DIVISOR / 2), Relaxed);
    let approved = UNCHECKED_GUARDS.max(2 * GUARDS.fetch_sub(guards, Relaxed));
    if APPROVED_GUARDS.fetch_min(approved, Relaxed) > approved {
        GUARD_BACKOFF.reset();
    }
}
