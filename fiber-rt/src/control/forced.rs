//! Forced unwinds: the panics that end a dropped fiber or coroutine, and the record that one is
//! under way.
//!
//! A payload can be caught, kept and thrown again anywhere, so it holds no handle. Who runs next is
//! recorded in the header of the stack that is to end. That header also has a weak reference into
//! the payload, which dies when some code catches the payload and drops it.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::ptr;
use std::sync::{Arc, Weak};
use std::thread;

use super::base::Base;
use super::root::Root;
use super::unwind_path::unwinding_would_abort;
use crate::layout::{Continuation, CoroutineId, Header, Unwind};
use crate::machine::running_address;
use crate::system::abort;

pub(crate) type Payload = Box<dyn Any + Send>;

struct ForcedUnwind {
    /// `None` if it ends a fiber.
    coroutine: Option<CoroutineId>,
    record: Arc<Unwind>,
}

/// Whether a caught payload is that of a forced unwind, which ends a fiber or coroutine that is
/// being dropped. Code that catches panics should pass it on.
///
/// ```
/// use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
/// use fiber_context::{Generator, is_forced_unwind};
///
/// let mut numbers = Generator::new(|y| {
///     loop {
///         match catch_unwind(AssertUnwindSafe(|| y.suspend(1))) {
///             Err(payload) if is_forced_unwind(&payload) => resume_unwind(payload),
///             Err(_) => eprintln!("recovered from a panic"),
///             Ok(()) => {}
///         }
///     }
/// });
/// assert_eq!(numbers.next(), Some(1));
/// drop(numbers);
/// ```
// With `&dyn Any` for a parameter, `&payload` would silently test the type of the box.
#[allow(clippy::borrowed_box)]
pub fn is_forced_unwind(payload: &Box<dyn Any + Send>) -> bool {
    payload.is::<ForcedUnwind>()
}

/// The payload that ends `coroutine`, or else a fiber.
pub(crate) fn payload(coroutine: Option<CoroutineId>) -> Payload {
    let record = Arc::new(Unwind { began_the_panicking: !thread::panicking() });
    Box::new(ForcedUnwind { coroutine, record })
}

/// Whether `payload` is the one that ends the coroutine of `id`.
pub(crate) fn ends(payload: &Payload, id: CoroutineId) -> bool {
    payload.downcast_ref::<ForcedUnwind>().is_some_and(|unwind| unwind.coroutine == Some(id))
}

// These two are inlined because each frame costs the unwinder two table look-ups.

#[inline(always)]
pub(crate) fn unwind_this_fiber() -> ! {
    if cfg!(panic = "abort") {
        abort(
            "a suspended fiber was dropped or `unwind_fiber` was called, but panic = \"abort\" cannot unwind. \
             Let the fiber return, or leak it with `mem::forget`.",
        );
    }
    raise(payload(None))
}

#[inline(always)]
pub(crate) fn unwind_coroutine(id: CoroutineId) -> ! {
    if cfg!(panic = "abort") {
        abort(
            "a suspended coroutine was dropped, but panic = \"abort\" cannot unwind. \
             Run it to its end, suspend it with `try_suspend`, or leak it with `mem::forget`.",
        );
    }
    raise(payload(Some(id)))
}

/// As `resume_unwind`, for a payload that may be that of a forced unwind.
#[inline(always)]
pub fn raise(payload: Payload) -> ! {
    match payload.downcast_ref() {
        Some(ForcedUnwind { coroutine: None, record }) => before_unwinding_fiber(record),
        Some(ForcedUnwind { coroutine: Some(id), record }) => {
            before_unwinding_coroutine(*id, record);
        }
        None => {}
    }
    panic::resume_unwind(payload)
}

/// Records the unwind in the header of the fiber that it ends, or aborts if it cannot get there.
#[cold]
#[inline(never)]
fn before_unwinding_fiber(record: &Arc<Unwind>) {
    if unwinding_would_abort() {
        abort(
            "a fiber was dropped while it was suspended in a destructor that an unwind is running, \
             or under an `extern \"C\"` function. Unwinding it would be a panic in a destructor \
             during cleanup. Switch with `Fiber::try_resume` there, which fails instead.",
        );
    }
    if let Some(outermost) = running_stacks().last().filter(|header| header.has_continuation()) {
        outermost.unwind.set(Some(Arc::downgrade(record)));
    }
}

/// As [`before_unwinding_fiber`], for the coroutine `id`.
#[cold]
#[inline(never)]
fn before_unwinding_coroutine(id: CoroutineId, record: &Arc<Unwind>) {
    if unwinding_would_abort() {
        abort(
            "a coroutine that is being dropped waits for a value in a destructor that an unwind is \
             running, or under an `extern \"C\"` function. None will come, and neither can be unwound. \
             Use `try_suspend`, `try_yield_to` or `Awaiter::try_wait` there, which fail instead.",
        );
    }
    if let Some(target) = running_stacks().find(|&header| ptr::from_ref(header).addr() == id.0) {
        // Record it only during a drop. A payload that was kept and thrown again may name a later
        // coroutine on the same stack, which nobody is dropping.
        target.unwind.set(target.unwind.take().map(|_| Arc::downgrade(record)));
    } else if let Root::Fiber(fiber) = Root::of(running_address())
        && id != CoroutineId::NONE
    {
        // This fiber borrowed the coroutine's yielder. When it has unwound, the unwind must go on
        // in the coroutine.
        // SAFETY: this code is part of that fiber, so its header is live.
        let fiber = unsafe { fiber.as_ref() };
        if !fiber.has_continuation() {
            fiber.continuation.set(Some(Continuation::Coroutine { header: id.0, rest: None }));
        }
        fiber.unwind.set(Some(Arc::downgrade(record)));
    }
}

/// The headers of the stacks that the running code is part of, innermost first. The caller does not
/// switch while it has them.
pub(crate) fn running_stacks<'a>() -> impl Iterator<Item = &'a Header> {
    Base::outward_from(running_address()).filter_map(|base| match base {
        // SAFETY: the running code is part of that stack, so its header is live.
        Base::Header(header) => Some(unsafe { header.as_ref() }),
        _ => None,
    })
}

/// Lets the unwinds that end the coroutine of `header` leave their record there.
#[inline]
pub(crate) fn begin_recording(header: &Header) {
    header.unwind.set(Some(Weak::new()));
}

/// Must precede the release of a stack that was to end by a forced unwind.
#[inline]
pub(crate) fn end_recording(header: &Header) {
    header.unwind.set(None);
}

#[inline]
fn record_of(header: &Header) -> Option<Arc<Unwind>> {
    let record = header.unwind.take();
    let live = record.as_ref().and_then(Weak::upgrade);
    header.unwind.set(record);
    live
}

/// Whether a forced unwind was thrown to end the stack of `header`, and its payload still exists.
#[inline]
pub(crate) fn is_under_way(header: &Header) -> bool {
    record_of(header).is_some()
}

/// [`is_under_way`] for any stack between the running one and that of `outer`.
pub(crate) fn is_under_way_within(outer: &Header) -> bool {
    running_stacks().take_while(|&header| !ptr::eq(header, outer)).any(is_under_way)
}

/// [`is_under_way`] for any stack that the running code is part of.
pub(crate) fn is_under_way_here() -> bool {
    running_stacks().any(is_under_way)
}

/// Whether the forced unwind of this stack is what made `thread::panicking()` true.
pub(crate) fn began_the_panicking(header: &Header) -> bool {
    record_of(header).is_some_and(|record| record.began_the_panicking)
}

/// Runs `end`, which ends a fiber or coroutine for a drop. If that unwinds while the dropper is
/// itself a destructor in an unwind, passing the payload on would abort the process, so it is
/// discarded. Nothing is lost: the panic hook has reported a real panic, and the dropper behind a
/// forced unwind is still recorded.
#[inline(always)]
pub(crate) fn as_dropper(end: impl FnOnce()) {
    let was_panicking = thread::panicking();
    if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(end))
        && !(was_panicking && unwinding_would_abort())
    {
        raise(payload)
    }
}
