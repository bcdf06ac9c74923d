//! Helpers for the tests: child processes, drop counters, fixture builds and calls into C.

pub mod c;
mod child;
mod fixture;
mod observe;
#[cfg(windows)]
mod windows;

pub use child::{END_OF_CHILD, expect_abort, expect_death, is_emulated, isolated, isolated_then};
pub use fixture::{Finished, Fixture, run};
pub use observe::{Counted, Drops, Log, OnDrop, message_of, panic_of};
