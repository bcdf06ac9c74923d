//! The `system` layer on bare metal, where there is no system, no guard and no unwinding.

#[path = "../system/unwinder/barrier.rs"]
mod barrier;
#[path = "../system/error.rs"]
mod error;

use std::fmt;
use std::ptr::NonNull;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

pub use error::{StackError, StackErrorKind, expect_stack};

use crate::machine::without_interrupts;

/// Hands `message` to the program's panic handler, which cannot return.
#[cold]
pub fn abort(message: impl fmt::Display) -> ! {
    panic!("fatal fiber error: {message}")
}

/// Runs `action` while no interrupt handler and no other core is in this function.
pub(crate) fn exclusively<R>(action: impl FnOnce() -> R) -> R {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    without_interrupts(|| {
        while TAKEN.swap(true, Acquire) {
            std::hint::spin_loop();
        }
        let result = action();
        TAKEN.store(false, Release);
        result
    })
}

/// # Safety
///
/// None is needed: a first frame has no part of the system's.
#[inline(always)]
pub(crate) unsafe fn complete_first_frame(_: NonNull<u8>, _: [NonNull<u8>; 3]) {}

/// Stands in for Valgrind's requests.
pub(crate) mod valgrind {
    pub(crate) fn without_reports<R>(action: impl FnOnce() -> R) -> R {
        action()
    }
}

/// Stands in for `std::panic`.
pub(crate) mod panic {
    pub(crate) use std::panic::AssertUnwindSafe;

    /// No panic is ever caught.
    pub(crate) enum Payload {}

    #[inline(always)]
    pub(crate) fn catch_unwind<R>(f: impl FnOnce() -> R) -> Result<R, Payload> {
        Ok(f())
    }

    pub(crate) fn resume_unwind(payload: Payload) -> ! {
        match payload {}
    }
}

/// Stands in for `std::thread`.
pub(crate) mod thread {
    pub(crate) type Result<T> = std::result::Result<T, super::panic::Payload>;

    pub(crate) fn panicking() -> bool {
        false
    }
}

/// Stands in for the system's unwinder. With no tables, a walk sees no frame.
pub(crate) mod unwinder {
    pub(crate) use super::barrier::Barrier;

    pub(crate) struct Frame {
        pub(crate) address: usize,
        pub(crate) barrier: Option<Barrier>,
    }

    pub(crate) fn walk<T>(_: impl FnMut(Frame) -> Option<T>) -> Option<T> {
        None
    }
}
