//! Catches faults in guards, and passes all others to the handler that was there before.

#[cfg(any(target_vendor = "apple", test))]
mod one_shot;
mod previous;
mod registers;

use std::ffi::{c_int, c_void};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::{io, mem, ptr};

#[cfg(any(target_os = "linux", target_os = "android"))]
pub(super) use registers::RED_ZONE;
pub(crate) use registers::{apply_redirect, interrupted_stack_pointer};

use self::previous::Call;
use super::os;
use crate::system::{Fault, FaultObserver, StackError, faults, map_guarded, unmap_guarded};

/// Room for the largest signal frames, with AMX or SVE state, and for a previous handler.
const SIGNAL_STACK_SIZE: usize = 128 * 1024;

/// A signal stack of this size holds the report of an overflow, and the `SIGABRT` after it.
const MIN_SIGNAL_STACK_SIZE: usize = 32 * 1024;

/// macOS reports a guard with `SIGBUS`.
const SIGNALS: [c_int; 2] = [libc::SIGSEGV, libc::SIGBUS];

static PREVIOUS: [AtomicPtr<libc::sigaction>; 2] = [const { AtomicPtr::new(ptr::null_mut()) }; 2];

/// Keeps overflows on this thread reportable. Holds its signal stack, if that is ours.
pub(crate) struct OverflowHandler(Option<NonNull<[u8]>>);

impl OverflowHandler {
    pub(crate) fn start(observer: FaultObserver) -> Result<Self, StackError> {
        static INSTALLED: AtomicBool = AtomicBool::new(false);
        if !INSTALLED.load(Acquire) {
            faults::set_observer(observer);
            install_handler();
            INSTALLED.store(true, Release);
        }

        // A thread that C started has no signal stack, and std's may hold little more than one frame.
        let present = signal_stack();
        let has_one = present.ss_flags & libc::SS_DISABLE == 0;
        if has_one
            && (present.ss_size >= MIN_SIGNAL_STACK_SIZE
                || present.ss_flags & libc::SS_ONSTACK != 0)
        {
            return Ok(Self(None));
        }
        let memory = match map_guarded(SIGNAL_STACK_SIZE) {
            Ok((memory, _)) => memory,
            Err(_) if has_one => return Ok(Self(None)),
            Err(error) => return Err(error),
        };
        let handler = Self(Some(memory));
        // SAFETY: the memory stays mapped until `drop` has taken it out of use.
        if unsafe { libc::sigaltstack(&describe(memory, 0), ptr::null_mut()) } != 0 {
            return Err(io::Error::last_os_error().into());
        }
        Ok(handler)
    }
}

impl Drop for OverflowHandler {
    fn drop(&mut self) {
        let Some(memory) = self.0 else { return };
        let disabled = describe(memory, libc::SS_DISABLE);
        // SAFETY: the memory is released only if it is not the signal stack, or no longer.
        unsafe {
            if signal_stack().ss_sp != disabled.ss_sp
                || libc::sigaltstack(&disabled, ptr::null_mut()) == 0
            {
                unmap_guarded(memory);
            }
        }
    }
}

fn describe(memory: NonNull<[u8]>, flags: c_int) -> libc::stack_t {
    libc::stack_t {
        ss_sp: memory.as_ptr().cast::<c_void>().wrapping_byte_add(memory.len() - SIGNAL_STACK_SIZE),
        ss_size: SIGNAL_STACK_SIZE,
        ss_flags: flags,
    }
}

fn signal_stack() -> libc::stack_t {
    let mut current = libc::stack_t { ss_sp: ptr::null_mut(), ss_size: 0, ss_flags: 0 };
    // SAFETY: this only reads the setting.
    unsafe { libc::sigaltstack(ptr::null(), &mut current) };
    current
}

/// Threads that race each do all of this. With a lock, a child of `fork` could wait for good.
fn install_handler() {
    let ours = on_fault as *const () as libc::sighandler_t;
    for (signal, previous) in SIGNALS.into_iter().zip(&PREVIOUS) {
        // SAFETY: all zeroes is a valid `sigaction`, and the handler has the type that
        // `SA_SIGINFO` calls for. A box that was not published is still ours.
        unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(signal, ptr::null(), &mut action);
            if action.sa_sigaction == ours {
                continue;
            }
            let found = Box::into_raw(Box::new(action));
            if previous.compare_exchange(ptr::null_mut(), found, Release, Relaxed).is_err() {
                drop(Box::from_raw(found));
            }
            // The previous handler keeps the signal mask that it asked for.
            action.sa_flags =
                action.sa_flags & libc::SA_NODEFER | libc::SA_SIGINFO | libc::SA_ONSTACK;
            action.sa_sigaction = ours;
            libc::sigaction(signal, &action, ptr::null_mut());
        }
    }
}

/// Why a signal came, as far as the system tells.
#[derive(Clone, Copy, PartialEq, Eq)]
#[allow(dead_code, reason = "no system has all of these")]
pub(super) enum Cause {
    /// An access to the signal's address, which fails again when the handler returns.
    Access,
    /// Either that, or a signal that was sent.
    AccessOrSent,
    /// Perhaps another signal, whose frame of up to this size found no room on the stack.
    NoRoom(usize),
    Sent,
}

/// # Safety
///
/// The arguments are those of a handler with `SA_SIGINFO`.
unsafe extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: as the caller promises. A published action is never freed, and `make` gets only one
    // that names a function.
    unsafe {
        let cause = os::cause_of(&*info);
        if take_if_overflow(cause, (*info).si_addr().addr(), context) {
            return;
        }
        let Some(action) = PREVIOUS[usize::from(signal != SIGNALS[0])].load(Acquire).as_ref()
        else {
            return;
        };
        match action.sa_sigaction {
            libc::SIG_IGN if cause == Cause::Sent => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                libc::signal(signal, libc::SIG_DFL);
                if cause != Cause::Access {
                    libc::raise(signal);
                }
            }
            _ => {
                if action.sa_flags & libc::SA_RESETHAND != 0 {
                    libc::signal(signal, libc::SIG_DFL);
                }
                let call = Call { action, signal, info, context };
                #[cfg(target_vendor = "apple")]
                one_shot::make_watched(call);
                #[cfg(not(target_vendor = "apple"))]
                call.make();
            }
        }
    }
}

/// Asks the observer, and returns whether it has redirected the interrupted code.
///
/// # Safety
///
/// `context` is the running handler's, or null if a later handler has not passed it on.
// Inlined, its frame would take room from the previous handler.
#[inline(never)]
unsafe fn take_if_overflow(cause: Cause, address: usize, context: *mut c_void) -> bool {
    // SAFETY: as the caller promises.
    let stack_pointer = NonNull::new(context)
        .and_then(|context| unsafe { interrupted_stack_pointer(context.as_ptr()) })
        .map(|pointer| pointer.addr());
    let observe = |address| faults::observe(Fault { address, stack_pointer });
    let redirect = match (cause, stack_pointer) {
        (Cause::Access | Cause::AccessOrSent, _) => observe(address),
        // The frame may be longer than the guard, but no guard is shorter than this step.
        (Cause::NoRoom(frame), Some(top)) => (1..frame)
            .step_by(4096)
            .chain([frame])
            .find_map(|depth| observe(top.wrapping_sub(depth))),
        _ => None,
    };
    // SAFETY: the observer vouches for its answer, and gives none without a stack pointer.
    redirect.map(|redirect| unsafe { apply_redirect(context, redirect) }).is_some()
}
