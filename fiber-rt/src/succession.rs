//! Who runs next when a fiber ends by unwinding: after a drop, `unwind_fiber` or a panic.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::panic::{self, AssertUnwindSafe};
use std::ptr::NonNull;

use crate::entry::{end_raising, end_with};
use crate::expansion::{Types, arrive};
use crate::forced::{self, Payload, is_forced_unwind};
use crate::stack::{self, Header, Role};
use crate::switch::{Context, Departure, Outcome, Word};
use crate::{Fiber, abort, arch};

thread_local! {
    /// The thread's own stack, after its handle was dropped.
    static PARKED: Cell<Option<Context>> = const { Cell::new(None) };
}

/// Runs when a fiber has ended, whatever its entry function returns.
pub(crate) enum Successor {
    /// Waits in the destructor of the fiber's handle.
    Dropper(Fiber),
    /// Was given to `unwind_fiber`.
    Heir(Box<dyn Heir>),
}

impl Successor {
    /// Only one successor can run. A thread's own stack comes first, as it cannot be unwound.
    fn rank(&self) -> u8 {
        match self {
            Self::Heir(_) => 0,
            Self::Dropper(dropper) if dropper.can_resume_from_any_thread() => 1,
            Self::Dropper(_) => 2,
        }
    }

    /// Takes office. If the fiber swallowed an earlier unwind, the lesser claim is dropped.
    fn appoint(self, fiber: &Header) {
        let (winner, loser) = match fiber.successor.take() {
            Some(earlier) if earlier.rank() > self.rank() => (earlier, Some(self)),
            earlier => (self, earlier),
        };
        fiber.successor.set(Some(winner));
        drop(loser);
    }
}

pub(crate) trait Heir {
    /// # Safety
    ///
    /// As for [`end_with`].
    unsafe fn succeed(self: Box<Self>, header: NonNull<Header>) -> !;
}

impl<In, Out> Heir for (Fiber<In, Out>, In) {
    unsafe fn succeed(self: Box<Self>, header: NonNull<Header>) -> ! {
        // The inner block frees the box; the end of this function never comes.
        let (next, value) = {
            let boxed = self;
            *boxed
        };
        // SAFETY: as the caller promises.
        unsafe { end_with(header, next.into_context(), &mut MaybeUninit::new(value)) }
    }
}

/// What code is part of, looking outward through coroutines and segments.
pub(crate) enum Root {
    Fiber(NonNull<Header>),
    Thread,
    /// A coroutine with no resumer: a fiber that borrows its yielder has suspended it.
    Detached,
}

impl Root {
    /// `address` is on a stack that is running, or whose context the caller holds.
    // Inlined, it could use the thread-locals of a thread that its fiber has left.
    #[inline(never)]
    pub(crate) fn of(mut address: usize) -> Self {
        while let Some(stack) = stack::locate(address) {
            // SAFETY: there is code on this stack, so its header is live.
            let header = unsafe { stack.header.as_ref() };
            if header.role.get() == Role::Fiber {
                return Self::Fiber(stack.header);
            }
            let Some(resumer) = header.link.get() else {
                return Self::Detached;
            };
            address = resumer.address();
        }
        Self::Thread
    }

    /// The fiber at whose base a forced unwind would stop.
    fn for_unwinding(self) -> Option<NonNull<Header>> {
        match self {
            Self::Fiber(header) => Some(header),
            Self::Thread => None,
            Self::Detached => abort(
                "cannot unwind a coroutine that another fiber has suspended through its yielder. \
                 Resume the coroutine first.",
            ),
        }
    }
}

struct Cancellation {
    dropper: Option<Context>,
    fiber: NonNull<Header>,
}

/// Ends the fiber that `context` is part of and returns, or parks the thread's own stack.
///
/// # Safety
///
/// The caller owns `context`, which was a [`Fiber`].
#[inline(never)]
pub(crate) unsafe fn cancel(context: Context) {
    /// # Safety
    ///
    /// `data` points to the `Cancellation` of a dropper that has just switched here.
    unsafe fn obey(data: Word, _: *mut u8) -> Outcome {
        // SAFETY: the switch stored the dropper's context, which expects `()`. The fiber is the one
        // that runs now.
        unsafe {
            let Cancellation { dropper, fiber } = data.assume_init().cast::<Cancellation>().read();
            Successor::Dropper(Fiber::from_context(dropper.unwrap_unchecked()))
                .appoint(fiber.as_ref());
        }
        Outcome::Cancelled
    }

    let Some(fiber) = Root::of(context.address()).for_unwinding() else {
        PARKED.set(Some(context));
        return;
    };
    let mut cancellation = Cancellation { dropper: None, fiber };
    let cancellation = &raw mut cancellation;
    // SAFETY: the hook delivers no value, so it suits every handle type. It hands this suspension
    // out as a `Fiber<(), ()>`.
    unsafe {
        let departure = Departure::new(context, Word::new(cancellation.cast()))
            .with_hook(obey)
            .with_slot(&raw mut (*cancellation).dropper);
        _ = arrive::<(), ()>(Types::NEW, arch::store(departure));
    }
}

/// Ends the running fiber from any depth, and continues in `next`, whose pending resume returns
/// `(None, value)`.
///
/// The fiber is unwound as by a drop, through any coroutines that it is running.
///
/// ```
/// use fiber_context::{Fiber, unwind_fiber};
///
/// fn search(caller: Fiber<u32, ()>, n: u32) -> ! {
///     if n * n > 50 { unwind_fiber(caller, n) } else { search(caller, n + 1) }
/// }
///
/// let fiber = Fiber::<(), u32>::new(|caller, ()| search(caller.unwrap(), 0));
/// assert_eq!(fiber.resume(()), (None, 8));
/// ```
///
/// # Panics
///
/// On a thread's own stack, which cannot end. With `panic = "abort"` it always aborts.
#[track_caller]
pub fn unwind_fiber<In: 'static, Out: 'static>(next: Fiber<In, Out>, value: In) -> ! {
    let fiber = Root::of(stack::running_address())
        .for_unwinding()
        .expect("`unwind_fiber` was called on a thread's own stack: only a fiber can end this way");
    // SAFETY: this code is part of that fiber, so its header is live.
    Successor::Heir(Box::new((next, value))).appoint(unsafe { fiber.as_ref() });
    forced::unwind_this_fiber()
}

/// Lets the fiber that is dropping the running one go on first, if a panic is the reason. Unwinds
/// with that panic when the fiber has ended. Returns false at once if there is no such fiber, and
/// true if it caught its panic after all.
///
/// A scope needs this when a member's panic drops the handle of the scope's owner.
pub fn outwait_panicking_dropper() -> bool {
    let Root::Fiber(own) = Root::of(stack::running_address()) else { return false };
    // The dropper may itself be dropped, and so on. The panic is in the last of these.
    let mut last = own;
    // SAFETY: each header is that of the running fiber or of a suspended dropper.
    let header = |fiber: NonNull<Header>| unsafe { fiber.as_ref() };
    while let Some(successor) = header(last).successor.take() {
        let next = match &successor {
            Successor::Dropper(dropper) => Some(dropper.root()),
            Successor::Heir(_) => None,
        };
        header(last).successor.set(Some(successor));
        let Some(Root::Fiber(next)) = next else { return false };
        last = next;
    }
    if std::thread::panicking()
        && let Some(Successor::Dropper(dropper)) = header(own).successor.take()
    {
        let _ = dropper.resume_with(move |waiting| {
            Successor::Dropper(waiting).appoint(header(last));
            (None, ())
        });
        return true;
    }
    false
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
        let successor = unsafe { header.as_ref() }.successor.take();
        if successor.is_some() {
            payload = payload.filter(|payload| !is_forced_unwind(payload));
        }
        // SAFETY: the stack is empty, as the caller promises. Each context is taken from its
        // owner, and a dropper expects `()`.
        unsafe {
            match (successor, payload) {
                (Some(Successor::Dropper(dropper)), None) => {
                    end_with(header, dropper.into_context(), &mut MaybeUninit::new(()))
                }
                (Some(Successor::Heir(heir)), None) => heir.succeed(header),
                (Some(Successor::Dropper(dropper)), Some(panic)) => {
                    end_raising(header, dropper.into_context(), panic)
                }
                (Some(Successor::Heir(heir)), Some(panic)) => {
                    dismiss(heir);
                    payload = Some(panic);
                }
                (None, Some(panic)) => end_raising(header, parked_thread(), panic),
                (None, None) => {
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
