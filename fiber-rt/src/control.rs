//! How control enters and leaves a stack, whatever the type of its handle.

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
