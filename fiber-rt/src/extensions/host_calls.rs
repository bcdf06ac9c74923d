//! Host calls: calls from a coroutine, the guest, onto the stack of its resumer.
//!
//! Their frames begin at the resumer's stack pointer. Backtraces lead from them into the guest, and
//! from its base into the resumer.

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ptr;

use crate::allocation::{self, sanitizer};
use crate::control::{forced, transfer};
use crate::handles::yielder::{Yielder, not_running};
use crate::machine::{
    self, CallResult, Context, Departure, Landing, Link, StackCall, Word, cold_path, pack,
    pack_wide, stack_call_abi, unpack, unpack_wide,
};
use crate::system::panic::{self, AssertUnwindSafe};
use crate::system::thread;

/// A sanitizer must be told of each change of stacks, which only a switch tells it.
const IS_SANITIZED: bool = cfg!(any(address_sanitizer, thread_sanitizer));

/// What Windows keeps just below a context, where the call's frames go.
const THREAD_BLOCK: usize = if cfg!(windows) { machine::EXCEPTION_LIST.unsigned_abs() } else { 0 };

impl<In, Yield> Yielder<In, Yield> {
    /// Calls `f` on the stack of the resumer, for work that needs more room than this stack has.
    ///
    /// A panic in `f` comes out of this call. The coroutine cannot be suspended meanwhile, as its
    /// resumer would overwrite the frames of `f`.
    ///
    /// ```
    /// use fiber_context::Builder;
    ///
    /// let mut guest = Builder::new().stack_size(32 * 1024).generator(|y| {
    ///     y.suspend(y.on_resumer_stack(|| std::hint::black_box(&[1_u8; 100_000]).len()));
    /// })?;
    /// assert_eq!(guest.next(), Some(100_000));
    /// # Ok::<(), fiber_context::stack::StackError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// If the coroutine is suspended.
    #[inline]
    #[doc(alias = "on_parent_stack")]
    pub fn on_resumer_stack<R>(&self, f: impl FnOnce() -> R) -> R {
        if !self.link.is_ready_for_host_call() {
            cold_path();
            if self.link.is_in_host_call() {
                return call_outlined(f);
            }
            if !self.link.has_resumer() {
                not_running(&self.link)
            }
            // SAFETY: it has a resumer, and is neither ready for a host call nor in one.
            unsafe { prepare(&self.link) };
        }
        // SAFETY: the link is ready.
        unsafe { call(&self.link, f) }
    }
}

/// Keeps the frame of `f` out of its caller's.
#[inline(never)]
pub(super) fn call_outlined<R>(f: impl FnOnce() -> R) -> R {
    f()
}

/// Readies `guest` for host calls until it next suspends.
///
/// # Safety
///
/// `guest` has a resumer, and has made no host call since it was resumed.
// Inlined, it could use the thread-locals of a thread that its fiber has left.
#[inline(never)]
unsafe fn prepare(guest: &Link) {
    /// The first look-up on a thread may allocate, for which the guest may have no room.
    struct FindHost;

    impl StackCall for FindHost {
        stack_call_abi! {
            /// # Safety
            ///
            /// As for [`prepare`].
            unsafe fn run(
                _: Word,
                _: Word,
                _: Context,
                guest: &Link,
                _: *mut u8,
            ) -> CallResult {
                // SAFETY: as the caller promises. The list is that of the resumer's stack.
                unsafe { guest.join_host(allocation::guests_at(guest.resumer().address())) };
                CallResult { data: Word::uninit(), panicked: false }
            }
        }
    }

    // SAFETY: as the caller promises. The list is that of the resumer's stack.
    unsafe {
        match allocation::known_guests_at(guest.resumer().address()) {
            Some(list) => guest.join_host(Some(list)),
            None => _ = on_host::<FindHost>([Word::uninit(); 2], guest, ptr::null_mut()),
        }
    }
}

/// Calls `function` on the stack of the resumer of `guest`.
///
/// # Safety
///
/// `guest` [is ready](Link::is_ready_for_host_call).
#[cfg_attr(not(debug_assertions), inline(always))]
unsafe fn call<F: FnOnce() -> R, R>(guest: &Link, function: F) -> R {
    let mut function = MaybeUninit::new(function);
    let mut place = MaybeUninit::<thread::Result<R>>::uninit();
    // SAFETY: the resumer keeps no frame below its stack pointer, and cannot go on meanwhile, as
    // `Host::run` records the call. That takes the function, and gives a result or a panic.
    unsafe {
        let CallResult { data, panicked } =
            on_host::<Host<F, R>>(pack_wide(&mut function), guest, place.as_mut_ptr().cast());
        if panicked {
            cold_path();
            forced::raise(place.assume_init().unwrap_err_unchecked())
        }
        if const { machine::fits_a_word::<R>() } {
            unpack(data)
        } else {
            place.assume_init().unwrap_unchecked()
        }
    }
}

/// The part of [`call`] that runs on the resumer's stack.
struct Host<F, R>(PhantomData<(F, R)>);

impl<F: FnOnce() -> R, R> StackCall for Host<F, R> {
    stack_call_abi! {
        /// # Safety
        ///
        /// The words are a packed `F`, and `place` has room for a `thread::Result<R>`, which is
        /// written unless it is a value that fits a word. `guest` is ready for a host call, and its
        /// resumer's stack is running.
        unsafe fn run(
            data: Word,
            more_data: Word,
            caller: Context,
            guest: &Link,
            place: *mut u8,
        ) -> CallResult {
            // SAFETY: as the caller promises. The guest's stack may overflow at any instruction and
            // be abandoned, so the call is on record only while the resumer's stack is the running
            // one.
            unsafe {
                let function = AssertUnwindSafe(unpack_wide::<F>([data, more_data]));
                let result = guest.during_host_call(caller, || panic::catch_unwind(function));
                let panicked = result.is_err();
                let data = match result {
                    Ok(value) if const { machine::fits_a_word::<R>() } => {
                        pack(&mut MaybeUninit::new(value))
                    }
                    other => {
                        place.cast::<thread::Result<R>>().write(other);
                        Word::uninit()
                    }
                };
                CallResult { data, panicked }
            }
        }
    }
}

/// Runs `C` below the frames of the resumer of `guest`.
///
/// # Safety
///
/// `guest` has a resumer, which nothing continues meanwhile. The rest is as `C::run` needs.
#[inline(always)]
unsafe fn on_host<C: StackCall>(
    [data, more_data]: [Word; 2],
    guest: &Link,
    place: *mut u8,
) -> CallResult {
    let call_on_stack = match machine::stack_call::<C>() {
        Some(direct) if !IS_SANITIZED => direct,
        _ => call_by_switching::<C>,
    };
    // SAFETY: as the caller promises.
    unsafe { call_on_stack(data, more_data, guest.resumer(), guest, place) }
}

/// A call on another stack as a coroutine of its own, whose link is a local.
#[repr(C)]
struct SwitchedCall<'a> {
    link: Link,
    arguments: (Word, Word, &'a Link, *mut u8),
    ended: MaybeUninit<(CallResult, sanitizer::Suspension)>,
}

stack_call_abi! {
    /// A `CallOnStack` for any target.
    ///
    /// # Safety
    ///
    /// `top` is a suspended context that nothing continues meanwhile. The rest is as `C::run`
    /// needs.
    // Not inlined, so that the unwind tables show whether a destructor called it.
    #[inline(never)]
    unsafe fn call_by_switching<C: StackCall>(
        data: Word,
        more_data: Word,
        top: Context,
        guest: &Link,
        place: *mut u8,
    ) -> CallResult {
        let arguments = (data, more_data, guest, place);
        let mut call = SwitchedCall { link: Link::new(), arguments, ended: MaybeUninit::uninit() };
        let call = &raw mut call;
        // SAFETY: the context keeps nothing below its stack pointer but the thread block, which is
        // put back. `enter` writes `ended`.
        unsafe {
            let block = top.0.sub(THREAD_BLOCK).cast::<MaybeUninit<[u8; THREAD_BLOCK]>>();
            let kept = block.read();
            (*call).link.set_entry(enter::<C> as *const (), top);
            transfer::resume(call.cast(), [Word::new(call.cast()), Word::uninit()]);
            let (result, suspension) = (*call).ended.assume_init_read();
            sanitizer::confirm_return(suspension, top.0);
            block.write(kept);
            result
        }
    }
}

/// # Safety
///
/// [`call_by_switching`] has resumed this.
unsafe extern "C-unwind" fn enter<C: StackCall>(from: *mut u8, data: Word, hook: Word) -> ! {
    // SAFETY: the caller is suspended in the call's link, with the call in its frame.
    unsafe {
        sanitizer::confirm_call();
        let call = Landing::new(from, data, hook).data.assume_init().cast::<SwitchedCall<'_>>();
        let (link, (data, more_data, guest, place)) = (&(*call).link, (*call).arguments);
        let result = C::run(data, more_data, link.resumer(), guest, place);
        let back = Departure::new(link.resumer(), Word::uninit());
        (*call).ended.write((result, sanitizer::announce_return(&back)));
        machine::finish(link.departure([Word::uninit(), Word::zeroed()]))
    }
}
