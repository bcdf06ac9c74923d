//! Who runs next when a fiber ends by unwinding: after a drop, `unwind_fiber` or a panic.
//!
//! A fiber that returns names the next one itself. One that unwinds cannot, so whoever starts the
//! unwind records a [`Continuation`] in the fiber's header. For a drop, [`cancel`] does that, and the
//! fiber's entry function calls [`end`] once it has caught the unwind.
//!
//! A thread's own stack cannot be unwound. Dropping its handle parks it, and a panic that leaves a
//! fiber with no continuation is raised again there.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::panic::{self, AssertUnwindSafe};
use std::ptr::NonNull;
use std::thread;

use super::ending::{end_raising, end_with};
use super::forced::{self, Payload, is_forced_unwind};
use super::root::Root;
use super::transfer;
use crate::layout::{Continuation, CoroutineId, ExitTarget, Header};
use crate::machine::{Context, Departure, Outcome, Word};
use crate::system::abort;

thread_local! {
    /// The thread's own stack, after its handle was dropped.
    static PARKED: Cell<Option<Context>> = const { Cell::new(None) };
}

impl Continuation {
    /// Decides between two continuations, of which only one can run. The other is cancelled, so a
    /// thread's own stack, which cannot be unwound, ranks highest.
    fn rank(&self) -> u8 {
        match self {
            Self::ExitTarget(_) | Self::Coroutine { rest: None, .. } => 0,
            Self::Dropper(dropper) if matches!(Root::of(dropper.address()), Root::Fiber(_)) => 1,
            Self::Dropper(_) | Self::Coroutine { .. } => 2,
        }
    }

    /// Records who runs when `fiber` ends. If someone is recorded already, because the fiber caught
    /// an earlier unwind and went on, keeps the higher rank and cancels the other.
    pub(crate) fn record_in(self, fiber: &Header) {
        let (winner, loser) = match fiber.continuation.take() {
            Some(earlier) if earlier.rank() > self.rank() => (earlier, Some(self)),
            earlier => (self, earlier),
        };
        fiber.continuation.set(Some(winner));
        if let Some(Self::Dropper(waiting) | Self::Coroutine { rest: Some(waiting), .. }) = loser {
            // SAFETY: a continuation owns its context, which expects what a `Fiber` does.
            unsafe { cancel(waiting) }
        }
    }
}

/// Ends the fiber that `context` is part of and returns, or parks the thread's own stack.
///
/// # Safety
///
/// The caller owns `context`, which was a `Fiber`.
#[inline(never)]
pub(crate) unsafe fn cancel(context: Context) {
    if thread::panicking() && defer_to_coroutine_drop(context) {
        return;
    }
    let fiber = match Root::of(context.address()) {
        Root::Thread => return PARKED.set(Some(context)),
        root => root.for_unwinding(),
    };
    // SAFETY: every handle type accepts `Cancelled`, and `context` is part of `fiber`.
    forced::as_dropper(|| unsafe { wait_for_end(context, fiber, Outcome::Cancelled) });
}

/// Stores `context` as the `rest` of a [`Continuation::Coroutine`] if it is part of that coroutine,
/// and returns whether it did. Cancelling it as usual would also unwind the fiber that the
/// coroutine runs on, whereas this drop must stop at the coroutine's base.
fn defer_to_coroutine_drop(context: Context) -> bool {
    let Root::Fiber(own) = Root::running() else { return false };
    let Some(last) = last_dropper(own) else { return false };
    // SAFETY: that fiber is running, or suspended in a drop.
    with_continuation(unsafe { last.as_ref() }, |continuation| match continuation {
        Some(Continuation::Coroutine { header, rest: rest @ None })
            if Root::short_of(context.address(), *header).is_none() =>
        {
            *rest = Some(context);
            true
        }
        _ => false,
    })
}

/// Lends the fiber's continuation to `access`, which must not switch.
fn with_continuation<T>(fiber: &Header, access: impl FnOnce(&mut Option<Continuation>) -> T) -> T {
    let mut continuation = fiber.continuation.take();
    let result = access(&mut continuation);
    fiber.continuation.set(continuation);
    result
}

/// Follows the chain from the running fiber to the fiber that is dropping it, to the one that is
/// dropping that, and so on. Returns the first that has no dropper. `None` if the chain leads to an
/// exit target, or to code that is not part of a fiber.
fn last_dropper(mut last: NonNull<Header>) -> Option<NonNull<Header>> {
    loop {
        // SAFETY: the header is that of the running fiber or of a suspended dropper.
        let next = with_continuation(unsafe { last.as_ref() }, |continuation| match continuation {
            None | Some(Continuation::Coroutine { .. }) => Some(None),
            Some(Continuation::Dropper(dropper)) => Some(Some(Root::of(dropper.address()))),
            Some(Continuation::ExitTarget(_)) => None,
        });
        match next? {
            None => return Some(last),
            Some(Root::Fiber(next)) => last = next,
            Some(_) => return None,
        }
    }
}

/// Continues `to` with `outcome`, and waits as the continuation of `fiber`. If that is unknown, `to`
/// looks for the fiber that it is part of, and parks itself if there is none.
///
/// # Safety
///
/// The caller owns `to`, which expects `()` unless it is to end. `fiber` has not ended.
#[inline(always)]
unsafe fn wait_for_end(to: Context, fiber: Option<NonNull<Header>>, outcome: Outcome) {
    let record = move |dropper| {
        let Some(fiber) = fiber.or_else(|| Root::running().for_unwinding()) else {
            // SAFETY: the switch gave us the dropper's context, which expects `()`.
            unsafe { park(dropper) }
        };
        // SAFETY: the fiber has not ended, as the caller promises, or is the running one.
        let fiber = unsafe { fiber.as_ref() };
        let joined = with_continuation(fiber, |continuation| match (continuation, outcome) {
            (Some(Continuation::Coroutine { rest: rest @ None, .. }), Outcome::Resumed(_)) => {
                *rest = Some(dropper);
                true
            }
            _ => false,
        });
        if !joined {
            Continuation::Dropper(dropper).record_in(fiber);
        }
        outcome
    };
    // SAFETY: as the caller promises. A continuation is sent `()` and no handle.
    if !unsafe { transfer::wait_as_dropper(to, record) } {
        forced::unwind_this_fiber();
    }
}

/// Parks the running code as the thread's own stack, and lets its dropper go on.
///
/// # Safety
///
/// The caller owns `dropper`, which expects `()`.
#[cold]
unsafe fn park(dropper: Context) -> ! {
    let departure = Departure::new(dropper, Word::uninit()).with_slot(PARKED.with(Cell::as_ptr));
    // SAFETY: as the caller promises. Only a hook that panics continues a parked stack.
    unsafe { transfer::store(departure).run_hook(&mut MaybeUninit::<()>::uninit()) };
    abort("a parked stack was resumed, which is a bug in fiber-context")
}

/// If the running fiber is being dropped by a panicking one, lets that fiber finish unwinding
/// first. Its panic is then raised here. Returns true if it caught the panic instead, and false at
/// once if there is no such fiber.
///
/// A scope needs this when one of its fibers panics, and the unwind drops the handle of the fiber
/// that opened the scope.
pub fn outwait_panicking_dropper() -> bool {
    let Root::Fiber(own) = Root::running() else { return false };
    // The panic is in the last dropper.
    let Some(last) = last_dropper(own) else { return false };
    // SAFETY: this code is part of that fiber, so its header is live.
    let header = unsafe { own.as_ref() };
    if last != own
        && thread::panicking()
        && let Some(Continuation::Dropper(dropper)) = header.continuation.take()
    {
        // SAFETY: a dropper expects `()`, and `last` is suspended in a drop.
        unsafe { wait_for_end(dropper, Some(last), Outcome::Resumed(None)) };
        return true;
    }
    false
}

/// For a fiber whose function has returned although it has a continuation: whether that must run,
/// instead of the fiber that the function returned.
#[cold]
pub(crate) fn must_run(fiber: &Header) -> bool {
    forced::end_recording(fiber);
    with_continuation(fiber, |continuation| {
        continuation
            .take_if(|continuation| {
                matches!(continuation, Continuation::Coroutine { rest: None, .. })
            })
            .is_none()
    })
}

/// Ends a fiber that has a continuation, or whose entry function unwound with `payload`.
///
/// # Safety
///
/// As for [`end_with`].
#[cold]
pub(crate) unsafe fn end(header: NonNull<Header>, mut payload: Option<Payload>) -> ! {
    loop {
        // SAFETY: this stack is running, so its header is live.
        let fiber = unsafe { header.as_ref() };
        forced::end_recording(fiber);
        let continuation = fiber.continuation.take();
        let continuation = continuation.filter(|continuation| {
            !matches!(continuation, Continuation::Coroutine { rest: None, .. })
        });
        if continuation.is_some() {
            payload = payload.filter(|payload| !is_forced_unwind(payload));
        }
        // SAFETY: the stack is empty, as the caller promises. Each context is taken from its
        // owner, and a dropper expects `()`.
        unsafe {
            match (continuation, payload) {
                (Some(Continuation::Dropper(dropper)), None) => {
                    end_with(header, dropper, &mut MaybeUninit::new(()))
                }
                (Some(Continuation::ExitTarget(target)), None) => target.exit_into(header),
                (Some(Continuation::Dropper(dropper)), Some(panic)) => {
                    end_raising(header, dropper, panic)
                }
                (Some(Continuation::ExitTarget(target)), Some(panic)) => {
                    drop_exit_target(target);
                    payload = Some(panic);
                }
                (Some(Continuation::Coroutine { header: coroutine, rest: Some(rest) }), panic) => {
                    let forced_unwind = || forced::payload(Some(CoroutineId(coroutine)));
                    end_raising(header, rest, panic.unwrap_or_else(forced_unwind))
                }
                (None, Some(panic)) => end_raising(header, parked_thread(), panic),
                (None | Some(Continuation::Coroutine { rest: None, .. }), _) => {
                    abort("a fiber ended with no continuation, which is a bug in fiber-context")
                }
            }
        }
    }
}

/// Drops the exit target of a fiber that ended with a real panic, as that would have dropped a
/// local.
fn drop_exit_target(target: Box<dyn ExitTarget>) {
    if panic::catch_unwind(AssertUnwindSafe(|| drop(target)))
        .is_err_and(|payload| !is_forced_unwind(&payload))
    {
        abort(
            "an argument of `unwind_fiber` panicked in its destructor while the fiber was panicking",
        );
    }
}

fn parked_thread() -> Context {
    PARKED.take().unwrap_or_else(|| {
        abort(
            "a panic left a fiber's entry function, and the thread's own stack is not parked to receive it. \
             Catch the panic, or keep the thread's handle in the fiber, where unwinding drops it.",
        )
    })
}
