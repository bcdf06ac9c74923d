//! What this layer keeps at the top of each stack, around its header.

use std::cell::Cell;
use std::ptr::NonNull;

use super::cache::{Origin, Period};
use super::class::Class;
use super::custom::CustomMemory;
use super::{Stack, sanitizer};
use crate::layout::{Bounds, Header};
use crate::system::valgrind;

/// Every header is the first field of one of these. The alignment keeps its link in one cache line.
#[repr(C, align(64))]
pub(super) struct Metadata {
    pub(super) header: Header,
    /// Which of a thread's free lists takes the stack when it is idle.
    pub(super) free_list: Class,
    /// It was filled with a pattern, for `high_water_mark`.
    pub(super) painted: Cell<bool>,
    /// The period in which its deep pages last went back to the system.
    pub(super) shrunk_in: Cell<Period>,
    pub(super) next_in_list: Cell<Option<NonNull<Header>>>,
    pub(super) owner: Owner,
    valgrind: valgrind::StackId,
    pub(super) sanitizer: sanitizer::State,
}

/// Who gets the memory back.
pub(super) enum Owner {
    Arena(Origin),
    Custom(Box<CustomMemory>),
}

impl Metadata {
    /// # Safety
    ///
    /// The stack of `header` is not released during `'a`.
    #[inline(always)]
    pub(super) unsafe fn of<'a>(header: NonNull<Header>) -> &'a Self {
        // SAFETY: `install` wrote a `Metadata` there, which lives as long as the stack.
        unsafe { header.cast().as_ref() }
    }

    /// Turns memory into a stack.
    ///
    /// # Safety
    ///
    /// The caller owns the memory from the limit to the end of the metadata.
    pub(super) unsafe fn install(bounds: Bounds, free_list: Class, owner: Owner) -> Stack {
        let segment_size = match &owner {
            Owner::Arena(_) => None,
            Owner::Custom(custom) => custom.segment_size,
        };
        valgrind::make_writable(bounds.limit, bounds.size());
        let valgrind = valgrind::register(bounds.limit, bounds.size() + size_of::<Self>());
        // SAFETY: as the caller promises.
        unsafe {
            let sanitizer = sanitizer::State::new(bounds, matches!(owner, Owner::Arena(_)));
            bounds.header.cast().write(Self {
                header: Header::new(bounds, segment_size),
                free_list,
                painted: Cell::new(false),
                shrunk_in: Cell::new(Period::FIRST),
                next_in_list: Cell::new(None),
                owner,
                valgrind,
                sanitizer,
            });
            Stack::from_raw(bounds.header)
        }
    }

    /// Turns a stack back into plain memory.
    pub(super) fn retire(stack: Stack) -> (Bounds, Owner) {
        // SAFETY: the stack is ours and idle, and its metadata is not used in place again.
        let metadata: Self = unsafe { stack.into_raw().cast().read() };
        let bounds = metadata.header.bounds;
        valgrind::deregister(metadata.valgrind);
        valgrind::make_writable(bounds.limit, bounds.size());
        (bounds, metadata.owner)
    }
}
