//! Refuses a stack before the system has nothing left to give.
//!
//! A refused stack is an error that the program can handle, but a refused heap block aborts it. The
//! counts only decide when to ask the system, so threads may race on them.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::system::{self, Backoff, StackError, StackErrorKind};

/// Stacks leave one byte free for this many that they take.
const SHARE: usize = 16;

/// The mappings that stacks leave free, counted in guards.
const SPARE_GUARDS: usize = 256;

/// What stays free for the heap under a limit that is too tight for that share.
const MIN_SPARE_BYTES: usize = 256 * 1024;

/// While stacks take less than this, the system is not asked.
const FEW_BYTES: usize = 32 << 20;
const FEW_GUARDS: usize = 16 * 1024;

static BYTES: AtomicUsize = AtomicUsize::new(0);
static GUARDS: AtomicUsize = AtomicUsize::new(0);

/// How far each count may grow before the system is asked again.
static CLEARED_BYTES: AtomicUsize = AtomicUsize::new(0);
static CLEARED_GUARDS: AtomicUsize = AtomicUsize::new(FEW_GUARDS);

static GUARD_BACKOFF: Backoff = Backoff::new();

/// Whether `length` more bytes may be mapped for stacks.
pub(super) fn admit_bytes(length: usize) -> Result<(), StackError> {
    let held = BYTES.load(Relaxed);
    let (wanted, spare) = (held.saturating_add(length), held / SHARE);
    if held >= FEW_BYTES && wanted > CLEARED_BYTES.load(Relaxed) {
        let trial = length.saturating_add(spare + spare / 2);
        // Other threads have only what a trial leaves. So there is none close to a known limit, and
        // no smaller one after a failure, which would creep up to an unknown limit.
        let ahead = match system::bytes_left() {
            Some((left, limit)) if left / 2 < trial => {
                left.checked_sub(length.saturating_add(spare)).ok_or(limit)?.min(spare / 2)
            }
            _ => system::try_to_map(trial).map(|()| spare / 2)?,
        };
        CLEARED_BYTES.store(wanted.saturating_add(ahead), Relaxed);
    }
    Ok(())
}

/// Whether one more stack of `length` bytes may be mapped, after a whole slab was refused.
pub(super) fn admit_last_stack(length: usize) -> Result<(), StackError> {
    let needed = length + MIN_SPARE_BYTES;
    match system::bytes_left() {
        Some((left, limit)) if left < needed => Err(limit.into()),
        // A trial would take from other threads the room that is known to be the last.
        Some((left, _)) if left / 2 < needed => Ok(()),
        _ => system::try_to_map(needed),
    }
}

/// Whether `count` more guards may be made.
pub(super) fn admit_guards(count: usize) -> Result<(), StackError> {
    let wanted = GUARDS.load(Relaxed) + count;
    if count > 0 && wanted > CLEARED_GUARDS.load(Relaxed) {
        let surplus =
            || system::guards_left().map_or(Some(0), |left| left.checked_sub(SPARE_GUARDS + count));
        let surplus = GUARD_BACKOFF.retry(surplus).ok_or(StackErrorKind::Mappings)?;
        // Half, as the rest of the program makes mappings too.
        CLEARED_GUARDS.store(wanted + surplus / 2, Relaxed);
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
    CLEARED_BYTES.fetch_min(held.saturating_add(held / SHARE / 2), Relaxed);
    let cleared = FEW_GUARDS.max(2 * GUARDS.fetch_sub(guards, Relaxed));
    if CLEARED_GUARDS.fetch_min(cleared, Relaxed) > cleared {
        GUARD_BACKOFF.forget();
    }
}
