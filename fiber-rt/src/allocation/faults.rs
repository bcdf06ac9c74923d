//! Handles a fault in a guard: reports the overflow and aborts, unless a hook from a layer above
//! says where the code is to go on.

use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, AtomicU8, Ordering::Relaxed};
use std::{fmt, mem, ptr};

use super::{cache, locate};
use crate::layout::Bounds;
use crate::system::{
    self, Fault, OverflowHandler, Pages, Redirect, ResolvedRedirect, StackError, abort, asan,
};

/// Runs in the fault handler, when the code on a stack has overflowed it. If it gives no answer, the
/// overflow is reported.
pub(crate) type OverflowHook = unsafe fn(Bounds) -> Option<OverflowAction>;

pub(crate) enum OverflowAction {
    Redirect(Redirect),
    /// Leave the fault to the handler that was there before.
    PassOn,
}

const ADVICE: &str = "Raise it with `Builder::stack_size` or `#[fiber(stack_size = ..)]`, or let deep \
                      recursion grow with `#[grow_stack]`.";

static HOOK: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());

/// Whether the process gets our fault handler. The first stack or the first call of
/// [`disable_overflow_handler`] decides.
static HANDLER: AtomicU8 = AtomicU8::new(UNDECIDED);
const UNDECIDED: u8 = 0;
const WANTED: u8 = 1;
const UNWANTED: u8 = 2;

fn decide(choice: u8) -> bool {
    HANDLER.compare_exchange(UNDECIDED, choice, Relaxed, Relaxed).err().unwrap_or(choice) == choice
}

/// Keeps this library from installing its fault handler and signal stacks, for a runtime that has
/// its own. Returns false if it is too late: the first fiber installs them.
///
/// Guards still stop an overflow, but it is then a plain fault, which this library neither reports
/// nor catches. A handler can recognise it with [`locate`](crate::stack::locate).
///
/// ```
/// use fiber_context::{Generator, stack};
///
/// assert!(stack::disable_overflow_handler());
/// assert!(Generator::new(|y| y.suspend(1)).eq([1]));
/// ```
#[must_use = "the handler may be installed already"]
pub fn disable_overflow_handler() -> bool {
    decide(UNWANTED)
}

/// Sends this thread's overflows to [`on_fault`], unless the handler is disabled.
pub(super) fn install_handler() -> Result<Option<OverflowHandler>, StackError> {
    if !decide(WANTED) {
        return Ok(None);
    }
    let handler = OverflowHandler::start(on_fault).or_else(|_| {
        cache::trim_every_arena();
        OverflowHandler::start(on_fault)
    });
    handler.map(Some)
}

/// Sets the one hook, for the overflows that this thread causes from here on.
///
/// The hook must be async-signal-safe, and its answer one that [`redirect`] may be given.
#[inline]
pub(crate) fn set_overflow_hook(hook: OverflowHook) {
    if HOOK.load(Relaxed) != hook as *mut () {
        HOOK.store(hook as *mut (), Relaxed);
    }
}

/// Makes interrupted code go on at `to` when its handler returns. Returns false on a system where
/// that cannot be done. Async-signal-safe.
///
/// # Safety
///
/// `context` is the `ucontext_t` or `CONTEXT` of a running fault handler. The interrupted code may
/// be left for good, and the room below the new stack pointer is free.
pub(crate) unsafe fn redirect(context: *mut c_void, to: Redirect) -> bool {
    // SAFETY: as the caller promises.
    unsafe {
        let Some(interrupted) = system::interrupted_stack_pointer(context) else { return false };
        system::apply_redirect(context, resolve(locate(interrupted.addr()), to));
    }
    true
}

fn resolve(from: Option<Bounds>, redirect: Redirect) -> ResolvedRedirect {
    let guard = from.and_then(|from| Pages::within(from.guard, from.limit.addr().get()));
    let stack = locate(redirect.stack_pointer.addr().get() - 1).map(|to| {
        // SAFETY: the header lies within the stack's memory. The new frames must not meet the red
        // zones of those that are given up, and clearing others only hides errors.
        unsafe {
            asan::unpoison(to.limit, to.size());
            [to.guard, to.limit, to.header.add(1).cast()]
        }
    });
    ResolvedRedirect { redirect, guard, stack }
}

fn on_fault(Fault { address, stack_pointer }: Fault) -> Option<ResolvedRedirect> {
    let stack = locate(address).filter(|stack| address < stack.limit.addr().get())?;
    // The hook is asked only if this stack was running. Other code may hit its guard through a wild
    // pointer.
    let own = stack.guard.addr().get()..=stack.header.addr().get();
    // SAFETY: the pointer is null, or `set_overflow_hook` made it from this type.
    let hook = unsafe { mem::transmute::<*mut (), Option<OverflowHook>>(HOOK.load(Relaxed)) };
    if let Some(hook) = hook
        && stack_pointer.is_some_and(|pointer| own.contains(&pointer))
        // SAFETY: the code on this stack is interrupted in this handler.
        && let Some(action) = unsafe { hook(stack) }
    {
        return match action {
            OverflowAction::Redirect(redirect) => Some(resolve(Some(stack), redirect)),
            OverflowAction::PassOn => None,
        };
    }
    // Rounding down to a page hides the slack that the metadata and the stagger leave.
    let kib = (stack.size() - stack.size() % system::page_size()) / 1024;
    let advice = stack_pointer.is_none_or(|pointer| own.contains(&pointer)).then(|| {
        // SAFETY: the code on this stack is interrupted in this handler, so its header is live.
        unsafe { stack.header.as_ref() }.overflow_advice()
    });
    let advice = advice.flatten().unwrap_or(ADVICE);
    abort(format_args!("a fiber overflowed its stack of {kib} KiB{Context}. {advice}"));
}

type WriteContext = fn(&mut fmt::Formatter<'_>) -> fmt::Result;

static CONTEXT: OnceLock<WriteContext> = OnceLock::new();

/// Has the report of an overflow say what was running. The first call counts. `write` runs in the
/// fault handler, so it must neither allocate nor lock.
pub fn set_overflow_context(write: WriteContext) {
    CONTEXT.get_or_init(|| write);
}

struct Context;

impl fmt::Display for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        CONTEXT.get().map_or(Ok(()), |write| write(f))
    }
}
