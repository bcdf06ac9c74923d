//! Helpers for the tests: child processes, drop counters, fixture builds and calls into C.

pub mod c;
mod child;
#[cfg(unix)]
mod fixture;
mod observe;
mod process;
#[cfg(windows)]
mod windows;

pub use child::{END_OF_CHILD, expect_abort, expect_death, is_emulated, isolated, isolated_then};
#[cfg(unix)]
pub use fixture::Fixture;
pub use observe::{Counted, Drops, Log, OnDrop, message_of, panic_of};
pub use process::{Finished, run};
