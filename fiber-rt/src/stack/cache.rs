//! Each thread's idle stacks, for creation without a lock or a system call.
//!
//! `take` and `put` are never inlined, so that no caller keeps the address of this thread-local in
//! a fiber that moves to another thread.

use std::cell::Cell;
use std::ptr::NonNull;

use super::pool::Class;
use super::{Header, Role, Stack};

/// The most that one shelf holds, in stacks and in bytes.
const MOST_STACKS: usize = 128;
const MOST_BYTES: usize = 32 * 1024 * 1024;

struct Shelf {
    top: Cell<Option<NonNull<Header>>>,
    room: Cell<usize>,
}

thread_local! {
    /// Has no destructor, so it works at every point of a thread's life. While closed it has no room.
    static SHELVES: [Shelf; Class::COUNT] =
        const { [const { Shelf { top: Cell::new(None), room: Cell::new(0) } }; Class::COUNT] };
}

#[inline(never)]
pub(super) fn take(class: Class) -> Option<Stack> {
    SHELVES.with(|shelves| {
        let shelf = &shelves[class.index()];
        // SAFETY: the shelf owned this stack, and gives it up below.
        let stack = unsafe { Stack::from_raw(shelf.top.get()?) };
        shelf.top.set(stack.header().next_on_shelf.get());
        shelf.room.set(shelf.room.get() + 1);
        Some(stack)
    })
}

/// Keeps the stack if there is room, and releases it otherwise.
///
/// # Safety
///
/// The caller owns the stack, and nothing runs on it.
#[inline(never)]
pub(super) unsafe fn put(stack: NonNull<Header>) {
    let kept = SHELVES.with(|shelves| {
        // SAFETY: the caller owns the stack.
        let header = unsafe { stack.as_ref() };
        header.role.set(Role::Idle);
        let shelf = &shelves[header.shelf?.index()];
        shelf.room.set(shelf.room.get().checked_sub(1)?);
        header.next_on_shelf.set(shelf.top.replace(Some(stack)));
        Some(())
    });
    if kept.is_none() {
        // SAFETY: as the caller promises.
        unsafe { super::release(stack) }
    }
}

pub(super) fn open() {
    SHELVES.with(|shelves| {
        for class in Class::all() {
            shelves[class.index()].room.set(MOST_STACKS.min(MOST_BYTES / class.size()));
        }
    });
}

pub(super) fn close() {
    for class in Class::all() {
        while let Some(stack) = take(class) {
            // SAFETY: the stack is ours and idle.
            unsafe { super::release(stack.into_raw()) }
        }
        SHELVES.with(|shelves| shelves[class.index()].room.set(0));
    }
}
