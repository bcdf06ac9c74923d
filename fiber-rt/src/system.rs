//! The operating system, behind one set of names. This layer deals in addresses and lengths, and knows
//! nothing of fibers.
//!
//! | Part | Files |
//! |---|---|
//! | memory and its limits | `unix` or `windows`, imported as `os`; [`pages`], [`error`] |
//! | a thread's own stack | [`mod@thread_stack`] |
//! | the unwind tables, and C++ exceptions | [`unwinder`], [`cxx`] |
//! | additions | [`faults`], here and in each system; the sanitizers' interfaces in `sanitizer/` |
//!
//! Each kind of system supplies the names that are imported from `os` below. `unix` documents them.

mod abort;
#[cfg_attr(address_sanitizer, path = "system/sanitizer/asan.rs")]
#[cfg_attr(not(address_sanitizer), path = "system/sanitizer/no_asan.rs")]
pub(crate) mod asan;
mod backoff;
pub(crate) mod cxx;
mod error;
mod faults;
mod pages;
mod thread_stack;
#[cfg(thread_sanitizer)]
#[path = "system/sanitizer/tsan.rs"]
pub(crate) mod tsan;
#[cfg(unix)]
mod unix;
pub(crate) mod unwinder;
#[path = "system/sanitizer/valgrind.rs"]
pub(crate) mod valgrind;
#[cfg(windows)]
mod windows;

// The layers above take these from here, so that bare metal can replace them.
pub(crate) use std::{panic, thread};

pub use abort::abort;
pub use error::{StackError, StackErrorKind, expect_stack};
pub(crate) use faults::{Fault, FaultObserver, Redirect, ResolvedRedirect};
use os::write_to_stderr;
// Memory.
pub(crate) use os::{CALL_ROOM, commit, decommit, discard, guard, page_size};
// Limits.
pub(crate) use os::{bytes_left, guards_left};
// Faults.
pub(crate) use os::{OverflowHandler, apply_redirect, interrupted_stack_pointer};
// The process and its threads.
pub(crate) use backoff::Backoff;
pub(crate) use os::{complete_first_frame, prepare_process, shadow_stack_enforced, thread_stack};
pub(crate) use os::{reserve, unmap};
pub(crate) use pages::{GUARD_SIZE, Pages, map_guarded, try_to_map, unmap_guarded};
pub(crate) use thread_stack::ThreadStack;
#[cfg(unix)]
use unix as os;
#[cfg(windows)]
use windows as os;
