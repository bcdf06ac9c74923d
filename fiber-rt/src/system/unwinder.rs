//! Asks the system's unwinder what an unwind from here would meet, without starting one.

mod barrier;
mod call_sites;
#[cfg(unix)]
mod itanium;
#[cfg(windows)]
mod try_blocks;
#[cfg(windows)]
mod windows;

use std::ops::ControlFlow;

pub(crate) use barrier::Barrier;
#[cfg(unix)]
use itanium::walk_frames;
#[cfg(windows)]
use windows::walk_frames;

pub(crate) struct Frame {
    /// An address on the frame's stack.
    pub(crate) address: usize,
    pub(crate) instruction: *const u8,
    pub(crate) barrier: Option<Barrier>,
}

type Visitor<'a> = &'a mut dyn FnMut(Frame) -> ControlFlow<()>;

/// Shows `visit` the running frames, innermost first, until it gives a result.
pub(crate) fn walk<T>(mut visit: impl FnMut(Frame) -> Option<T>) -> Option<T> {
    let mut result = None;
    // An opaque callee may unwind, so the compiler keeps the barriers at our callers' call sites.
    std::hint::black_box(walk_frames as fn(Visitor<'_>))(&mut |frame| {
        result = visit(frame);
        if result.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    result
}
