//! What a fault handler tells the layer above, and what that may answer.

use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use super::Pages;

/// An access that failed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fault {
    pub(crate) address: usize,
    /// The stack pointer of the interrupted code. `None` on a system where it cannot be redirected.
    pub(crate) stack_pointer: Option<usize>,
}

/// Where interrupted code goes on, never to return to where it was.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Redirect {
    pub(crate) entry: unsafe extern "C" fn(*mut ()) -> !,
    /// The end of the room for the frames of `entry`, with any alignment.
    pub(crate) stack_pointer: NonNull<u8>,
    pub(crate) argument: *mut (),
}

/// A redirection, with what Windows needs to know of the stacks on either side of it.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(windows), allow(dead_code))]
pub(crate) struct ResolvedRedirect {
    pub(crate) redirect: Redirect,
    /// The guard of the interrupted stack.
    pub(crate) guard: Option<Pages>,
    /// The guard, the limit and the end of the stack on which it goes on.
    pub(crate) stack: Option<[NonNull<u8>; 3]>,
}

/// Runs in the fault handler. `None` passes the fault on to the previous handler.
pub(crate) type FaultObserver = fn(Fault) -> Option<ResolvedRedirect>;

/// Not a `OnceLock`, which a child of `fork` could find locked for good.
static OBSERVER: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());

pub(super) fn set_observer(observer: FaultObserver) {
    OBSERVER.store(observer as *mut (), Relaxed);
}

pub(super) fn observe(fault: Fault) -> Option<ResolvedRedirect> {
    // SAFETY: the pointer is null, or `set_observer` made it from this type.
    unsafe { std::mem::transmute::<*mut (), Option<FaultObserver>>(OBSERVER.load(Relaxed)) }?(fault)
}
