//! How control enters and leaves a stack, whatever the type of its handle.

pub(crate) mod abandon;
pub(crate) mod base;
pub(crate) mod destructors;
pub(crate) mod ending;
pub(crate) mod entry;
#[cfg_attr(target_os = "none", path = "control/bare/forced.rs")]
pub(crate) mod forced;
#[cfg(not(target_os = "none"))]
pub(crate) mod queries;
pub(crate) mod root;
#[cfg_attr(target_os = "none", path = "control/bare/succession.rs")]
pub(crate) mod succession;
pub(crate) mod transfer;
pub(crate) mod unwind_path;
