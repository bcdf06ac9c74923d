//! What can stop an unwind. Bare metal shares this file.

/// What a frame does to an unwind that reaches it, besides running destructors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Barrier {
    Catch,
    /// The frame is running a destructor for another unwind, or is `extern "C"`.
    Abort,
    /// Its table has a form that this crate does not read.
    Unreadable,
}
