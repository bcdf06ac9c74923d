//! Makes a thread ready to run fibers, and knows where the thread's own stack lies.

use std::cell::{Cell, OnceCell};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::cache::{self, OpenCache};
use super::faults;
use crate::system::{self, OverflowHandler, StackError, StackErrorKind, ThreadStack};

/// What a thread needs to run fibers. It is dropped when the thread ends.
struct Ready {
    _cache: OpenCache,
    _handler: Option<OverflowHandler>,
}

thread_local! {
    static READY: OnceCell<Ready> = const { OnceCell::new() };
    static OWN_STACK: Cell<Option<ThreadStack>> = const { Cell::new(None) };
}

/// Must succeed on a thread before its first switch.
// Inlined, it could use the thread-locals of a thread that its caller has left.
#[inline(never)]
pub(crate) fn prepare_thread() -> Result<(), StackError> {
    let prepare = |ready: &OnceCell<Ready>| {
        if ready.get().is_none() {
            let prepared = prepare_for_the_first_time()?;
            ready.get_or_init(|| prepared);
        }
        Ok(())
    };
    // After `READY` is destroyed, fibers still work, with the cache closed.
    READY.try_with(prepare).unwrap_or(Ok(()))
}

#[cold]
fn prepare_for_the_first_time() -> Result<Ready, StackError> {
    // Not a `Once`, on which a child of `fork` could wait for good.
    static PROCESS_IS_READY: AtomicBool = AtomicBool::new(false);

    if system::shadow_stack_enforced() {
        return Err(StackError::new(StackErrorKind::ShadowStack));
    }
    if !PROCESS_IS_READY.load(Acquire) {
        system::prepare_process(cache::after_fork);
        PROCESS_IS_READY.store(true, Release);
    }
    // Ask now, as Windows would later give the bounds of whichever stack is running.
    if cfg!(windows) {
        own_stack();
    }
    let handler = faults::install_handler()?;
    Ok(Ready { _cache: OpenCache::new(), _handler: handler })
}

#[inline]
pub(crate) fn own_stack() -> ThreadStack {
    #[cold]
    fn ask() -> ThreadStack {
        let stack = system::thread_stack().unwrap_or_default();
        OWN_STACK.set(Some(stack));
        stack
    }
    OWN_STACK.get().unwrap_or_else(ask)
}

/// Whether `address` is known to lie on this thread's own stack, without asking the system.
#[inline(always)]
pub(super) fn is_known_thread_stack(address: usize) -> bool {
    OWN_STACK.get().is_some_and(|stack| stack.surely_contains(address))
}

/// Whether `address` lies on this thread's own stack. `None` if the system does not tell.
#[inline(never)]
pub(crate) fn is_on_thread_stack(address: usize) -> Option<bool> {
    let stack = own_stack();
    (stack.end > 0).then(|| stack.contains(address))
}
