//! Calls the fault handler that was there before ours, on the stack that it would have had.
//!
//! Ours runs on the signal stack, which may be as small as 8 KiB. A handler that did not ask for
//! that stack runs below the interrupted code instead. The system then takes the signal stack for
//! free, and a nested signal may overwrite it. So its contents go along, and are put back.

use std::ffi::{c_int, c_void};
use std::mem::{self, MaybeUninit};
use std::ptr::{self, NonNull};

use super::registers::{RED_ZONE, call_on_stack, inner_pointers, interrupted_stack_pointer};
use super::signal_stack;
use crate::machine::running_address;
use crate::system::{asan, valgrind};

/// Covers the red zone, or the frame of [`call_on_stack`].
const BELOW_STACK_POINTER: usize = RED_ZONE + 128;

/// The copy keeps the alignment of the saved vector registers.
const ALIGNMENT: usize = 64;

type Handler = unsafe extern "C" fn(c_int);
type InfoHandler = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

/// A handler and its arguments.
#[derive(Clone, Copy)]
pub(super) struct Call {
    pub(super) action: &'static libc::sigaction,
    pub(super) signal: c_int,
    pub(super) info: *mut libc::siginfo_t,
    pub(super) context: *mut c_void,
}

/// A call on its way to the interrupted stack.
struct Move {
    call: Call,
    /// The part of the signal stack that is in use.
    original: NonNull<u8>,
    length: usize,
    copy: NonNull<u8>,
    mask: libc::sigset_t,
}

impl Call {
    /// # Safety
    ///
    /// The action names a function, and the arguments are those of the running handler.
    pub(super) unsafe fn make(self) {
        // SAFETY: as the caller promises.
        unsafe {
            if self.action.sa_flags & libc::SA_ONSTACK != 0 || self.make_elsewhere().is_none() {
                self.make_here();
            }
        }
    }

    /// # Safety
    ///
    /// As for [`make`](Self::make), or the arguments are copies.
    unsafe fn make_here(self) {
        let handler = self.action.sa_sigaction;
        // SAFETY: a handler has the type that its flags say.
        unsafe {
            if self.action.sa_flags & libc::SA_SIGINFO != 0 {
                let handler = mem::transmute::<libc::sighandler_t, InfoHandler>(handler);
                handler(self.signal, self.info, self.context);
            } else {
                mem::transmute::<libc::sighandler_t, Handler>(handler)(self.signal);
            }
        }
    }

    /// `None` unless the signal has moved us from another stack to the signal stack.
    ///
    /// # Safety
    ///
    /// As for [`make`](Self::make).
    #[inline(never)]
    unsafe fn make_elsewhere(self) -> Option<()> {
        let stack = signal_stack();
        let (start, here) = (stack.ss_sp.cast::<u8>(), running_address());
        let range = start.addr()..start.addr() + stack.ss_size;
        // SAFETY: as the caller promises. A later handler that calls ours may pass no context.
        let interrupted =
            unsafe { interrupted_stack_pointer(NonNull::new(self.context)?.as_ptr()) }?;
        if !range.contains(&here) || range.contains(&interrupted.addr()) {
            return None;
        }
        let lowest = (here - BELOW_STACK_POINTER).max(range.start);
        let length = range.end - lowest;
        let top = interrupted.wrapping_sub(BELOW_STACK_POINTER + length + ALIGNMENT);
        let top = top.map_addr(|address| address - address % ALIGNMENT);
        let mut planned = Move {
            call: self,
            original: NonNull::new(start.with_addr(lowest))?,
            length,
            copy: NonNull::new(top.wrapping_add(lowest % ALIGNMENT))?,
            mask: block_signals(),
        };
        // SAFETY: the interrupted code keeps nothing that far below its stack pointer. If there is
        // no room, the fault ends the process, as it would have without our handler.
        unsafe { call_on_stack((&raw mut planned).cast(), arrive, top) };
        set_signal_mask(&planned.mask);
        Some(())
    }
}

/// # Safety
///
/// `planned` points to a `Move`, and this runs just below its copy, with signals blocked.
unsafe extern "C" fn arrive(planned: *mut c_void) {
    // SAFETY: as the caller promises. While signals can arrive, only the copy is used.
    unsafe {
        let Move { call, original, length, copy, mask } = planned.cast::<Move>().read();
        let translate = |pointer: *mut u8, from: NonNull<u8>, to: NonNull<u8>| {
            let offset = pointer.addr().wrapping_sub(from.addr().get());
            if offset < length { to.as_ptr().add(offset) } else { pointer }
        };
        let info = translate(call.info.cast(), original, copy).cast();
        let context = translate(call.context.cast(), original, copy).cast();
        let relocate = |from, to| {
            for pointer in inner_pointers(context) {
                *pointer = translate(*pointer, from, to);
            }
        };
        let transfer = |from: NonNull<u8>, to: NonNull<u8>| {
            asan::unpoison(from, length);
            asan::unpoison(to, length);
            valgrind::make_writable(to, length);
            valgrind::without_reports(|| from.copy_to_nonoverlapping(to, length));
        };

        transfer(original, copy);
        relocate(original, copy);
        set_signal_mask(&mask);
        Call { info, context, ..call }.make_here();
        block_signals();
        relocate(copy, original);
        transfer(copy, original);
    }
}

/// Returns the mask that there was.
fn block_signals() -> libc::sigset_t {
    let mut all = MaybeUninit::uninit();
    // SAFETY: `sigfillset` initialises one set, and all zeroes is valid for the other.
    unsafe {
        let mut before = mem::zeroed();
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), &mut before);
        before
    }
}

fn set_signal_mask(mask: &libc::sigset_t) {
    // SAFETY: the set is initialised.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, mask, ptr::null_mut()) };
}
