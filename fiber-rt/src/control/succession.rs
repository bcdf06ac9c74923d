//! Who runs next when a fiber ends by unwinding: after a drop, `unwind_fiber` or a panic.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::panic::{self, AssertUnwindSafe};
use std::ptr::NonNull;
use std::thread;

use super::ending::{end_raising, end_with};
use super::forced::{self, EndCoroutine, Payload, is_forced_unwind};
use super::root::Root;
use super::transfer;
use crate::layout::{Header, Heir, Successor};
use crate::machine::{Context, Departure, Outcome, Word};
use crate::system::abort;

thread_local! {
    /// The thread's own stack, after its handle was dropped.
    static PARKED: Cell<Option<Context>> = const { Cell::new(None) };
}

impl Successor {
    /// Only one successor can run. A thread's own stack comes first, as it cannot be unwound.
    fn rank(&self) -> u8 {
        match self {
            Self::Heir(_) | Self::Coroutine { rest: None, .. } => 0,
            Self::Dropper(dropper) if matches!(Root::of(dropper.address()), Root::Fiber(_)) => 1,
            Self::Dropper(_) | Self::Coroutine { .. } => 2,
        }
    }

    /// Takes office. If the fiber swallowed an earlier unwind, the lesser claim is dropped.
    pub(crate) fn appoint(self, fiber: &Header) {
        let (winner, loser) = match fiber.successor.take() {
            Some(earlier) if earlier.rank() > self.rank() => (earlier, Some(self)),
            earlier => (self, earlier),
        };
        fiber.successor.set(Some(winner));
        if let Some(Self::Dropper(waiting) | Self::Coroutine { rest: Some(waiting), .. }) = loser {
            // SAFETY: a successor owns its context, which expects what a `Fiber` does.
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
    if thread::panicking() && joins_a_coroutines_drop(context) {
        return;
    }
    let fiber = match Root::of(context.address()) {
        Root::Thread => return PARKED.set(Some(context)),
        root => root.for_unwinding(),
    };
    // SAFETY: an order to end suits every handle type, and `context` is part of `fiber`.
    forced::as_dropper(|| unsafe { succeed_later(context, fiber, Outcome::Cancelled) });
}

/// Keeps `context` for later if it is part of a coroutine in whose stead this fiber is being unwound.
/// That drop ends at the coroutine's base, and spares the fiber that the coroutine runs on.
fn joins_a_coroutines_drop(context: Context) -> bool {
    let Root::Fiber(own) = Root::running() else { return false };
    let Some(last) = last_dropper(own) else { return false };
    // SAFETY: that fiber is running, or suspended in a drop.
    with_successor(unsafe { last.as_ref() }, |successor| match successor {
        Some(Successor::Coroutine { header, rest: rest @ None })
            if Root::short_of(context.address(), *header).is_none() =>
        {
            *rest = Some(context);
            true
        }
        _ => false,
    })
}

/// `access` does not switch.
fn with_successor<T>(fiber: &Header, access: impl FnOnce(&mut Option<Successor>) -> T) -> T {
    let mut successor = fiber.successor.take();
    let result = access(&mut successor);
    fiber.successor.set(successor);
    result
}

/// The running fiber's dropper may itself be dropped, and so on. Gives the last of these, or the
/// running one, unless that has a successor of another kind.
fn last_dropper(mut last: NonNull<Header>) -> Option<NonNull<Header>> {
    loop {
        // SAFETY: the header is that of the running fiber or of a suspended dropper.
        let next = with_successor(unsafe { last.as_ref() }, |successor| match successor {
            None | Some(Successor::Coroutine { .. }) => Some(None),
            Some(Successor::Dropper(dropper)) => Some(Some(Root::of(dropper.address()))),
            Some(Successor::Heir(_)) => None,
        });
        match next? {
            None => return Some(last),
            Some(Root::Fiber(next)) => last = next,
            Some(_) => return None,
        }
    }
}

/// Continues `to` with `outcome`, and waits as the successor of `fiber`. If that is unknown, `to`
/// looks for the fiber that it is part of, and parks itself if there is none.
///
/// # Safety
///
/// The caller owns `to`, which expects `()` unless it is to end. `fiber` has not ended.
#[inline(always)]
unsafe fn succeed_later(to: Context, fiber: Option<NonNull<Header>>, outcome: Outcome) {
    struct Claim {
        dropper: Option<Context>,
        fiber: Option<NonNull<Header>>,
        outcome: Outcome,
    }

    /// # Safety
    ///
    /// `data` points to the `Claim` of a dropper that has just switched here.
    unsafe fn obey(data: Word, _: *mut u8) -> Outcome {
        // SAFETY: the switch stored the dropper's context, and the fiber has not ended.
        unsafe {
            let Claim { dropper, fiber, outcome } = data.assume_init().cast::<Claim>().read();
            let dropper = dropper.unwrap_unchecked();
            let Some(fiber) = fiber.or_else(|| Root::running().for_unwinding()) else {
                park(dropper)
            };
            let joined = with_successor(fiber.as_ref(), |successor| match (successor, &outcome) {
                (Some(Successor::Coroutine { rest: rest @ None, .. }), Outcome::Resumed(_)) => {
                    *rest = Some(dropper);
                    true
                }
                _ => false,
            });
            if !joined {
                Successor::Dropper(dropper).appoint(fiber.as_ref());
            }
            outcome
        }
    }

    let mut claim = Claim { dropper: None, fiber, outcome };
    let claim = &raw mut claim;
    // SAFETY: as the caller promises. Whoever continues this suspension sends `()` and no handle.
    unsafe {
        let departure = Departure::new(to, Word::new(claim.cast()))
            .with_hook(obey)
            .with_slot(&raw mut (*claim).dropper);
        if !transfer::store(departure).run_hook(&mut MaybeUninit::<()>::uninit()) {
            forced::unwind_this_fiber();
        }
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

/// Lets the fiber that is dropping the running one go on first, if a panic is the reason. Unwinds
/// with that panic when the fiber has ended. Returns false at once if there is no such fiber, and
/// true if it caught its panic after all.
///
/// A scope needs this when a member's panic drops the handle of the scope's owner.
pub fn outwait_panicking_dropper() -> bool {
    let Root::Fiber(own) = Root::running() else { return false };
    // The panic is in the last dropper.
    let Some(last) = last_dropper(own) else { return false };
    // SAFETY: this code is part of that fiber, so its header is live.
    let header = unsafe { own.as_ref() };
    if last != own
        && thread::panicking()
        && let Some(Successor::Dropper(dropper)) = header.successor.take()
    {
        // SAFETY: a dropper expects `()`, and `last` is suspended in a drop.
        unsafe { succeed_later(dropper, Some(last), Outcome::Resumed(None)) };
        return true;
    }
    false
}

/// Whether a fiber that has a successor, and whose function has returned, must end into it.
#[cold]
pub(crate) fn is_bound(fiber: &Header) -> bool {
    forced::end_recording(fiber);
    with_successor(fiber, |successor| {
        successor
            .take_if(|claim| matches!(claim, Successor::Coroutine { rest: None, .. }))
            .is_none()
    })
}

/// Ends a fiber that has a successor, or whose entry function unwound with `payload`.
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
        let successor = fiber.successor.take();
        let successor =
            successor.filter(|claim| !matches!(claim, Successor::Coroutine { rest: None, .. }));
        if successor.is_some() {
            payload = payload.filter(|payload| !is_forced_unwind(payload));
        }
        // SAFETY: the stack is empty, as the caller promises. Each context is taken from its
        // owner, and a dropper expects `()`.
        unsafe {
            match (successor, payload) {
                (Some(Successor::Dropper(dropper)), None) => {
                    end_with(header, dropper, &mut MaybeUninit::new(()))
                }
                (Some(Successor::Heir(heir)), None) => heir.succeed(header),
                (Some(Successor::Dropper(dropper)), Some(panic)) => {
                    end_raising(header, dropper, panic)
                }
                (Some(Successor::Heir(heir)), Some(panic)) => {
                    dismiss(heir);
                    payload = Some(panic);
                }
                (Some(Successor::Coroutine { header: coroutine, rest: Some(rest) }), panic) => {
                    let token = || forced::payload(Some(EndCoroutine(coroutine)));
                    end_raising(header, rest, panic.unwrap_or_else(token))
                }
                (None, Some(panic)) => end_raising(header, parked_thread(), panic),
                (None | Some(Successor::Coroutine { rest: None, .. }), _) => {
                    abort("a fiber ended with no successor, which is a bug in fiber-context")
                }
            }
        }
    }
}

/// Drops the heir of a fiber that panicked after all, as the panic would have dropped a local.
fn dismiss(heir: Box<dyn Heir>) {
    if panic::catch_unwind(AssertUnwindSafe(|| drop(heir)))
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
