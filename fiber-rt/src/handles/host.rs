//! Calls from a coroutine onto its resumer's stack.
//!
//! The call is a coroutine of its own, whose link is a local and whose frames begin at the
//! resumer's stack pointer. So backtraces lead from it into the caller.

use std::mem::{ManuallyDrop, MaybeUninit};

use crate::control::{forced, transfer};
use crate::machine::{self, Departure, Landing, Link, Word};
use crate::supply::{self, sanitizer};
use crate::system::panic::{self, AssertUnwindSafe};
use crate::system::thread;

/// What Windows keeps just below a context, where the call's frames go.
const THREAD_BLOCK: usize = if cfg!(windows) { machine::EXCEPTION_LIST.unsigned_abs() } else { 0 };

#[repr(C)]
struct Call<'a, F, R> {
    link: Link,
    guest: &'a Link,
    function: ManuallyDrop<F>,
    result: MaybeUninit<thread::Result<R>>,
    ended: MaybeUninit<sanitizer::Suspension>,
}

/// Keeps the frame of `f` out of its caller's.
#[inline(never)]
pub(super) fn call_apart<R>(f: impl FnOnce() -> R) -> R {
    f()
}

/// Calls `function` on the stack of the resumer of `guest`.
///
/// # Safety
///
/// `guest` [can suspend](Link::can_suspend).
// Not inlined, so that the unwind tables show whether a destructor called it.
#[inline(never)]
pub(super) unsafe fn call<F: FnOnce() -> R, R>(guest: &Link, function: F) -> R {
    let mut call = Call {
        link: Link::new(),
        guest,
        function: ManuallyDrop::new(function),
        result: MaybeUninit::<thread::Result<R>>::uninit(),
        ended: MaybeUninit::uninit(),
    };
    let call = &raw mut call;
    // SAFETY: the resumer keeps nothing below its stack pointer but the thread block, which is put
    // back. It cannot go on meanwhile, as `run` records the call. `run` writes the result.
    let result = unsafe {
        let top = guest.resumer();
        let block = top.0.sub(THREAD_BLOCK).cast::<MaybeUninit<[u8; THREAD_BLOCK]>>();
        let kept = block.read();
        (*call).link.lead_to(run::<F, R> as *const (), top);
        transfer::resume(call.cast(), [Word::new(call.cast()), Word::uninit()]);
        sanitizer::confirm_return((*call).ended.assume_init(), top.0);
        block.write(kept);
        (*call).result.assume_init_read()
    };
    result.unwrap_or_else(|payload| forced::raise(payload))
}

/// # Safety
///
/// [`call`] has resumed this with a `Call<F, R>`.
unsafe extern "C-unwind" fn run<F: FnOnce() -> R, R>(from: *mut u8, data: Word, hook: Word) -> ! {
    // SAFETY: the caller is suspended in the call's link, with the call in its frame, and never
    // drops the function.
    unsafe {
        sanitizer::confirm_call();
        let call = Landing::new(from, data, hook).data.assume_init().cast::<Call<'_, F, R>>();
        let (link, guest) = (&(*call).link, (*call).guest);
        if !guest.is_ready_for_host_call() {
            guest.set_host(supply::host_calls_here());
        }
        guest.begin_host_call(link.resumer());
        let function = ManuallyDrop::take(&mut (*call).function);
        (*call).result.write(panic::catch_unwind(AssertUnwindSafe(function)));
        guest.end_host_call();
        (*call)
            .ended
            .write(sanitizer::announce_return(&Departure::new(link.resumer(), Word::uninit())));
        machine::finish(link.departure([Word::uninit(), Word::zeroed()]))
    }
}
