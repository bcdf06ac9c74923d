//! The two ends of a stack's life: its first frame, and its last switch.

use std::hint::cold_path;
use std::mem::MaybeUninit;
use std::panic::{self, AssertUnwindSafe};
use std::ptr::NonNull;

use crate::forced::Payload;
use crate::stack::{Header, Role, Stack, StackError, StackOptions, put_in_front};
use crate::switch::{Context, Departure, Hook, Landing, Outcome, Word, pack, unpack};
use crate::tools::asan;
use crate::{Fiber, arch, succession, sys};

/// What a trampoline jumps to, with the registers of the first switch and the stack's header.
pub(crate) type Entry = unsafe extern "C" fn(*mut u8, Word, Word, NonNull<Header>) -> !;

/// Where a `T` waits below the header for the stack's first run. The frames start below it.
#[inline(always)]
pub(crate) fn start_of<T>(header: NonNull<Header>) -> *mut T {
    let place = header.as_ptr().cast::<T>().wrapping_sub(1);
    if align_of::<T>() <= align_of::<Header>() {
        place.wrapping_byte_sub(size_of::<T>().wrapping_neg() % align_of::<Header>())
    } else {
        place.map_addr(|address| address & !(align_of::<T>() - 1))
    }
}

/// Allocates a stack and writes a frame that leads to `entry`, which finds `start` at [`start_of`].
/// `Values` are the types that its frames will hold copies of.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn launch<T, Values>(
    options: StackOptions,
    role: Role,
    entry: Entry,
    start: T,
) -> Result<Context, StackError> {
    let stack = options.allocate(size_of::<T>() + align_of::<T>() + size_of::<Values>())?;
    stack.header().role.set(role);
    let trampoline = if role == Role::Fiber { arch::fiber_base } else { arch::coroutine_base };
    let header = stack.into_raw();
    let place = start_of::<T>(header);
    // SAFETY: the stack is ours, and `allocate` left room for `start` and a frame below it.
    unsafe {
        place.write(start);
        let context = NonNull::new_unchecked(place.cast::<u8>());
        let slot = |offset| context.byte_offset(offset).cast::<*const ()>();
        slot(arch::RESUME).write(trampoline as *const ());
        slot(arch::FRAME_POINTER)
            .write(header.as_ptr().byte_offset(arch::FRAME_POINTER_BIAS).cast());
        slot(arch::SPARE).write(entry as *const ());
        sys::complete_first_frame(context, &header.as_ref().bounds);
        Ok(Context(context))
    }
}

/// Makes a fiber. `guard` is dropped once nothing of `F`, `In` or `Out` is left on its stack.
///
/// # Safety
///
/// The lifetimes in `F`, `In` and `Out` last until `guard` is dropped, and its destructor neither
/// panics nor switches.
#[cfg_attr(not(debug_assertions), inline(always))]
pub unsafe fn new_fiber<In, Out, F, G>(
    options: StackOptions,
    guard: G,
    entry: F,
) -> Result<Fiber<In, Out>, StackError>
where
    F: FnOnce(Option<Fiber<Out, In>>, In) -> (Fiber<Out, In>, Out),
{
    let context =
        launch::<_, (In, Out)>(options, Role::Fiber, run_fiber::<In, Out, F, G>, (entry, guard))?;
    // SAFETY: the context is new, and `run_fiber` expects these types.
    Ok(unsafe { Fiber::from_context(context) })
}

/// # Safety
///
/// An [`Entry`] for a stack launched with an `(F, G)`, whose handle is a `Fiber<In, Out>`.
unsafe extern "C" fn run_fiber<In, Out, F, G>(
    from: *mut u8,
    data: Word,
    hook: Word,
    header: NonNull<Header>,
) -> !
where
    F: FnOnce(Option<Fiber<Out, In>>, In) -> (Fiber<Out, In>, Out),
{
    // SAFETY: the trampoline passes on the registers of the first switch.
    let mut landing = unsafe { Landing::new(asan::NEW_STACK, from, data, hook) };
    let start = start_of::<(F, G)>(header);
    let mut last = MaybeUninit::uninit();
    let ending = panic::catch_unwind(AssertUnwindSafe(|| {
        // SAFETY: `launch` wrote it, and this is its one use.
        let entry = unsafe { (&raw const (*start).0).read() };
        let mut place = MaybeUninit::<In>::uninit();
        // SAFETY: the holder of a `Fiber<In, Out>` sends an `In`, and then expects an `Out`.
        let (resumer, value) = unsafe {
            if !landing.run_hook(&mut place) {
                return None;
            }
            (Fiber::from_optional(landing.from), unpack(landing.data))
        };
        let (next, value) = entry(resumer, value);
        // A fiber that swallowed its forced unwind still owes the next turn to whoever caused it.
        // SAFETY: this stack is running, so its header is live.
        if unsafe { header.as_ref() }.has_successor() {
            cold_path();
            return None;
        }
        last.write(value);
        Some(next)
    }));
    // SAFETY: `launch` wrote the guard. No frame is left above this one, so the stack may end.
    unsafe {
        (&raw mut (*start).1).drop_in_place();
        match ending {
            Ok(Some(next)) => end_with(header, next.into_context(), &mut last),
            Ok(None) => succession::end(header, None),
            Err(payload) => succession::end(header, Some(payload)),
        }
    }
}

/// Ends the running stack. The code at `to` receives `value` and no handle.
///
/// # Safety
///
/// `header` is the running stack's, and nothing that needs dropping is left on it. The caller owns
/// `to`, which expects a `T`. `value` is initialised.
#[inline(always)]
pub(crate) unsafe fn end_with<T>(
    header: NonNull<Header>,
    to: Context,
    value: &mut MaybeUninit<T>,
) -> ! {
    /// # Safety
    ///
    /// `data` comes from [`exit`] with a `T`, and `place` has room for one.
    unsafe fn deliver<T>(data: Word, place: *mut u8) -> Outcome {
        // SAFETY: as the caller promises.
        unsafe { place.cast::<T>().write(take_farewell(data)) };
        Outcome::Resumed(None)
    }

    // SAFETY: as the caller promises. With no hook to run, the target takes the value off this
    // stack before it can take the stack from the cache.
    unsafe {
        if put_in_front(header) {
            arch::exit(Departure::new(to, pack(value)))
        }
        cold_path();
        exit(header, to, pack(value), deliver::<T>)
    }
}

/// Ends the running stack. The code at `to` panics with `payload`.
///
/// # Safety
///
/// As for [`end_with`], but `to` may expect any type.
pub(crate) unsafe fn end_raising(header: NonNull<Header>, to: Context, payload: Payload) -> ! {
    /// # Safety
    ///
    /// `data` comes from [`exit`] with a `Payload`.
    unsafe fn raise(data: Word, _: *mut u8) -> Outcome {
        // SAFETY: as the caller promises.
        panic::resume_unwind(unsafe { take_farewell(data) })
    }

    // SAFETY: as the caller promises; the hook delivers no value.
    unsafe { exit(header, to, pack(&mut MaybeUninit::new(payload)), raise) }
}

/// Ends the running stack. The code at `to` gets [`Outcome::Cancelled`].
///
/// # Safety
///
/// As for [`end_raising`].
pub(crate) unsafe fn end_cancelled(header: NonNull<Header>, to: Context) -> ! {
    /// # Safety
    ///
    /// `data` comes from [`exit`] with `()`.
    unsafe fn report(data: Word, _: *mut u8) -> Outcome {
        // SAFETY: as the caller promises.
        unsafe { take_farewell::<()>(data) };
        Outcome::Cancelled
    }

    // SAFETY: as the caller promises; the hook delivers no value.
    unsafe { exit(header, to, Word::uninit(), report) }
}

/// What an ended stack leaves for the target, which releases it.
struct Farewell {
    value: Word,
    stack: Stack,
}

/// Leaves the running stack for good.
///
/// # Safety
///
/// As for [`end_with`], with a `hook` that suits `to` and calls [`take_farewell`] for the packed
/// value.
#[inline(always)]
unsafe fn exit(header: NonNull<Header>, to: Context, value: Word, hook: Hook) -> ! {
    // SAFETY: the running stack owns itself; the target releases it after the switch.
    let stack = unsafe { Stack::from_raw(header) };
    let mut farewell = Farewell { value, stack };
    let mut departure = Departure::new(to, Word::uninit()).with_hook(hook);
    farewell.stack.header().sanitizer.set(departure.announce());
    departure.data = Word::new((&raw mut farewell).cast());
    // SAFETY: as the caller promises.
    unsafe { arch::exit(departure) }
}

/// Moves the last value off an ended stack, and releases the stack.
///
/// # Safety
///
/// `data` comes from [`exit`] with a `T`, and is taken once.
#[inline(always)]
unsafe fn take_farewell<T>(data: Word) -> T {
    // SAFETY: the ended stack never runs again, and stays mapped until `stack` is dropped.
    unsafe {
        let Farewell { value, stack } = data.assume_init().cast::<Farewell>().read();
        let value = unpack(value);
        asan::discard(stack.header().sanitizer.get());
        value
    }
}
