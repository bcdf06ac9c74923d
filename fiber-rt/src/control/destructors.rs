//! Tells whether an unwind is running a destructor here. Unwinding that would abort the process.
//!
//! `thread::panicking()` alone cannot tell, as it is true for every stack of the thread. Our own
//! unwinds leave a record: see [`forced`]. The unwind tables are asked only about a
//! panic that has none.

use std::cell::Cell;
use std::ptr::NonNull;

use super::forced;
use super::unwind_path::{Path, has_aborting_caller, path_to_resumer};
use crate::layout::{CoroutineId, Header};
use crate::system::thread;

/// The state of one drop of a coroutine. It lies in the dropper's frame.
pub(crate) struct DropState {
    /// The coroutine's header. It is kept here so that no suspension has to keep it across the
    /// switch.
    header: NonNull<Header>,
    /// How often the coroutine was told to end outside a destructor.
    attempts: Cell<u32>,
    began_in_a_panic: bool,
    /// The unwind tables showed a destructor at the last suspension that they could read.
    was_in_destructor: Cell<bool>,
}

impl DropState {
    #[inline]
    pub(crate) fn new(header: NonNull<Header>) -> Self {
        Self {
            header,
            attempts: Cell::new(0),
            began_in_a_panic: thread::panicking(),
            was_in_destructor: Cell::new(false),
        }
    }

    #[inline]
    pub(crate) fn attempts(&self) -> u32 {
        self.attempts.get()
    }

    /// Counts a suspension, unless it is in a destructor that an unwind is running. Returns the
    /// coroutine's id, and whether it is in such a destructor.
    ///
    /// # Safety
    ///
    /// The coroutine is running.
    #[inline(never)]
    pub(crate) unsafe fn note_suspension(&self) -> (CoroutineId, bool) {
        // SAFETY: its header is live, as the caller promises.
        let answer = self.is_in_destructor(unsafe { self.header.as_ref() });
        self.attempts.update(|attempts| attempts + u32::from(answer != Some(true)));
        (CoroutineId(self.header.addr().get()), answer.unwrap_or(self.was_in_destructor.get()))
    }

    /// `None` if nothing can tell.
    #[inline]
    fn is_in_destructor(&self, header: &Header) -> Option<bool> {
        match (thread::panicking(), forced::is_under_way(header)) {
            _ if cfg!(panic = "abort") => Some(false),
            (false, false) => Some(false),
            (true, true) => Some(true),
            (true, false) if !self.began_in_a_panic || forced::is_under_way_within(header) => {
                Some(true)
            }
            // The panic may be the dropper's or the coroutine's.
            (true, false) => self.ask_unwind_tables(header),
            // The body has kept the payload, or else a drop inside a panic hook has left the
            // thread's count of panics one too low.
            (false, true) => Some(path_to_resumer(&header.link) == Path::Barred),
        }
    }

    fn ask_unwind_tables(&self, header: &Header) -> Option<bool> {
        let path = Some(path_to_resumer(&header.link)).filter(|&path| path != Path::Unknown)?;
        self.was_in_destructor.set(path == Path::Barred);
        Some(path == Path::Barred)
    }
}

/// Whether the running code, which is part of a fiber, is known to be in such a destructor.
#[inline]
pub(crate) fn fiber_is_in_destructor() -> bool {
    thread::panicking() && (forced::is_under_way_here() || has_aborting_caller())
}
