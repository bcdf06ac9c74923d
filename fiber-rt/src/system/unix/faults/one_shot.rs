//! Stands in for `SA_RESETHAND` on Apple's systems, whose `sigaction` does not report that flag.
//!
//! A one-shot handler, such as a crash reporter's, returns so that the fault comes again and kills
//! the process. Called through ours, it would run for ever. So we watch what the previous handler
//! achieves: one that keeps returning to a fault that it has not fixed is taken for a one-shot.

use std::ffi::c_int;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// How many calls in a row may leave a fault as it is. One could be a race with another thread that
/// changes the page's protection.
const MAX_FUTILE_CALLS: usize = 3;

/// What a handler changes to fix a fault: either it opens the page, or it moves the code on.
#[derive(Clone, Copy, PartialEq, Eq)]
struct FaultState {
    protection: c_int,
    program_counter: usize,
}

/// The latest calls that achieved nothing. All threads share it, as they share the handler.
struct FutileCalls {
    address: AtomicUsize,
    count: AtomicUsize,
}

impl FutileCalls {
    const fn new() -> Self {
        Self { address: AtomicUsize::new(0), count: AtomicUsize::new(0) }
    }

    /// Records a call for a fault at `address`, and returns whether it should be the last.
    fn record(&self, address: usize, before: FaultState, after: FaultState) -> bool {
        // A page that allows writing has failed for a reason that we cannot see.
        let futile = before == after && after.protection & libc::PROT_WRITE == 0;
        if self.address.swap(address, Relaxed) != address || !futile {
            self.count.store(0, Relaxed);
        }
        futile && self.count.fetch_add(1, Relaxed) + 1 >= MAX_FUTILE_CALLS
    }
}

/// Makes the call, and then restores the signal's default action if the handler seems a one-shot.
///
/// # Safety
///
/// As for [`Call::make`](super::previous::Call::make).
#[cfg(target_vendor = "apple")]
pub(super) unsafe fn make_watched(call: super::previous::Call) {
    static CALLS: FutileCalls = FutileCalls::new();

    // SAFETY: the caller's arguments are those of the running handler. The context is read only if
    // it was passed on.
    unsafe {
        let address = (*call.info).si_addr().addr();
        let look = || {
            let context = std::ptr::NonNull::new(call.context)?;
            let program_counter = super::registers::program_counter(context.as_ptr())?;
            Some(FaultState {
                protection: crate::system::unix::os::protection_of(address),
                program_counter,
            })
        };
        let before = look();
        call.make();
        if before.zip(look()).is_some_and(|(before, after)| CALLS.record(address, before, after)) {
            libc::signal(call.signal, libc::SIG_DFL);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{FaultState, FutileCalls};

    const CLOSED: FaultState = FaultState { protection: libc::PROT_NONE, program_counter: 0x1000 };
    const READABLE: FaultState = FaultState { protection: libc::PROT_READ, ..CLOSED };

    /// The index of the first call that is judged to be the last.
    fn last_of(calls: &[(usize, FaultState, FaultState)]) -> Option<usize> {
        let futile = FutileCalls::new();
        calls.iter().position(|&(address, before, after)| futile.record(address, before, after))
    }

    #[test]
    fn a_handler_that_fixes_nothing_is_called_three_times() {
        assert_eq!(last_of(&[(0, CLOSED, CLOSED); 9]), Some(2));
        assert_eq!(last_of(&[(8, READABLE, READABLE); 9]), Some(2));
    }

    #[test]
    fn a_handler_that_makes_progress_stays() {
        let moved_on = FaultState { program_counter: 0x1004, ..CLOSED };
        let writable = FaultState { protection: libc::PROT_READ | libc::PROT_WRITE, ..CLOSED };
        let (futile, fixed) = ((8, CLOSED, CLOSED), (8, CLOSED, READABLE));
        assert_eq!(last_of(&[fixed; 9]), None);
        assert_eq!(last_of(&[(8, CLOSED, moved_on); 9]), None);
        assert_eq!(last_of(&[(8, writable, writable); 9]), None);
        assert_eq!(last_of(&[futile, futile, fixed, futile, futile]), None);
        assert_eq!(last_of(&[8, 8, 16, 16, 8].map(|address| (address, CLOSED, CLOSED))), None);
    }
}
