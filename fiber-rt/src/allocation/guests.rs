//! Finds the list of the coroutines that make host calls on a stack.
//!
//! Each address must be on a stack that has code on it, and a list lasts as long as that stack.

use std::ptr::NonNull;

use super::registry::{self, locate};
use super::thread;
use crate::layout::Bounds;
use crate::machine::Guests;

thread_local! {
    static ON_OWN_STACK: Guests = const { Guests::new() };
}

/// `None` on another library's stack.
pub(crate) fn guests_at(address: usize) -> Option<NonNull<Guests>> {
    match locate(address) {
        Some(stack) => Some(in_header(stack)),
        None => thread::is_on_thread_stack(address)?.then(on_own_stack),
    }
}

/// [`guests_at`] without a system call or an allocation. `None` also if it would need one.
#[inline(always)]
pub(crate) fn known_guests_at(address: usize) -> Option<NonNull<Guests>> {
    // On those targets the first use of a thread-local allocates.
    if cfg!(keyed_locals) {
        return None;
    }
    let is_on_own_stack = thread::is_known_thread_stack(address);
    if is_on_own_stack && !registry::has_custom_memory() {
        return Some(on_own_stack());
    }
    let stack = registry::locate_running(address, || false);
    stack.map(in_header).or_else(|| is_on_own_stack.then(on_own_stack))
}

#[inline(always)]
fn in_header(stack: Bounds) -> NonNull<Guests> {
    // SAFETY: this only computes the address of a field, within the stack's memory.
    unsafe { NonNull::new_unchecked(&raw mut (*stack.header.as_ptr()).guests) }
}

#[inline(always)]
fn on_own_stack() -> NonNull<Guests> {
    ON_OWN_STACK.with(|list| NonNull::from(list))
}
