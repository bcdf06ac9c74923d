//! The errors of channels.

use std::{error, fmt};

/// Why a send has failed. It holds the value that was not sent.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SendError<T> {
    /// The channel was closed, or has no receiver left.
    Closed(T),
    /// There was no room in time. Only the `try_` and `_timeout` methods give this.
    Full(T),
}

impl<T> SendError<T> {
    /// The value that was not sent.
    pub fn into_inner(self) -> T {
        match self {
            Self::Closed(value) | Self::Full(value) => value,
        }
    }
}

impl<T> fmt::Debug for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Closed(_) => "Closed(..)",
            Self::Full(_) => "Full(..)",
        })
    }
}

impl<T> fmt::Display for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Closed(_) => "cannot send: the channel is closed",
            Self::Full(_) => "cannot send: the channel had no room in time",
        })
    }
}

impl<T> error::Error for SendError<T> {}

/// Why no value was received.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RecvError {
    /// The channel is drained, and was closed or has no sender left.
    Closed,
    /// No value came in time. Only the `try_` and `_timeout` methods give this.
    Empty,
}

impl fmt::Display for RecvError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Closed => "cannot receive: the channel is closed",
            Self::Empty => "cannot receive: no value came in time",
        })
    }
}

impl error::Error for RecvError {}
