//! How control enters and leaves a stack, whatever the type of its handle.
//!
//! | Step | File |
//! |---|---|
//! | writing a stack's first frame | [`entry`] |
//! | switching | [`transfer`] |
//! | the last switch, which releases the stack | [`ending`] |
//! | freeing a stack without running it | [`abandon`] |
//!
//! The other files serve drops. Dropping a suspended handle switches to its code and tells that to
//! end. The code starts a *forced unwind* ([`forced`]): a panic with a private payload, which the
//! stack's entry function catches. A coroutine then returns to its resumer, which is the dropper. A
//! fiber has no resumer, so the dropper is recorded in its header as its [`continuation`]. [`base`]
//! and [`root`] find that header.
//!
//! Unwinding out of a destructor that another unwind is running aborts the process. [`destructors`]
//! tells whether code is in one, with [`unwind_path`] as the last resort.

pub(crate) mod abandon;
pub(crate) mod base;
#[cfg_attr(target_os = "none", path = "bare_metal/continuation.rs")]
pub(crate) mod continuation;
pub(crate) mod destructors;
pub(crate) mod ending;
pub(crate) mod entry;
#[cfg_attr(target_os = "none", path = "bare_metal/forced.rs")]
pub(crate) mod forced;
pub(crate) mod root;
pub(crate) mod transfer;
pub(crate) mod unwind_path;
