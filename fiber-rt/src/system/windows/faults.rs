//! Catches faults in guards, and leaves all others to the handlers after ours.

use std::arch::asm;
use std::ffi::c_void;
use std::sync::Once;
use std::{mem, ptr};

use windows_sys::Win32::Foundation::{
    EXCEPTION_ACCESS_VIOLATION, EXCEPTION_GUARD_PAGE, EXCEPTION_STACK_OVERFLOW,
};
use windows_sys::Win32::System::Diagnostics::Debug::{
    AddVectoredExceptionHandler, CONTEXT, EXCEPTION_CONTINUE_EXECUTION, EXCEPTION_CONTINUE_SEARCH,
    EXCEPTION_POINTERS,
};
use windows_sys::Win32::System::Memory::{
    MEM_COMMIT, MEMORY_BASIC_INFORMATION, PAGE_GUARD, PAGE_READWRITE, VirtualProtect, VirtualQuery,
};

use super::END_OF_EXCEPTION_LIST;
use crate::machine::running_address;
use crate::system::{Fault, FaultObserver, Redirect, ResolvedRedirect, StackError, faults};

/// A thread needs nothing of its own for overflows to be reported.
pub(crate) struct OverflowHandler;

impl OverflowHandler {
    pub(crate) fn start(observer: FaultObserver) -> Result<Self, StackError> {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            faults::set_observer(observer);
            // SAFETY: the handler has the type that the call expects.
            unsafe { AddVectoredExceptionHandler(1, Some(on_exception)) };
        });
        Ok(Self)
    }
}

/// # Safety
///
/// The argument is that of a vectored exception handler.
unsafe extern "system" fn on_exception(exception: *mut EXCEPTION_POINTERS) -> i32 {
    // SAFETY: the system passes valid pointers, and the observer vouches for its answer.
    unsafe {
        let (record, context) = (&*(*exception).ExceptionRecord, (*exception).ContextRecord.cast());
        let stack_pointer = interrupted_stack_pointer(context).map(|pointer| pointer.addr());
        let observe = |address| faults::observe(Fault { address, stack_pointer });
        let accessed = (record.NumberParameters >= 2).then_some(record.ExceptionInformation[1]);
        let resolved = match record.ExceptionCode {
            // This one need not carry an address, but its handler runs in the guard.
            EXCEPTION_STACK_OVERFLOW => observe(running_address()).or_else(|| observe(accessed?)),
            EXCEPTION_GUARD_PAGE | EXCEPTION_ACCESS_VIOLATION => accessed.and_then(observe),
            _ => None,
        };
        let Some(resolved) = resolved else { return EXCEPTION_CONTINUE_SEARCH };
        apply_redirect(context, resolved);
        EXCEPTION_CONTINUE_EXECUTION
    }
}

/// # Safety
///
/// `context` is the `CONTEXT` of a running exception handler.
pub(crate) unsafe fn interrupted_stack_pointer(context: *mut c_void) -> Option<*mut u8> {
    // SAFETY: as the caller promises.
    let context = unsafe { &*context.cast::<CONTEXT>() };
    #[cfg(target_arch = "x86_64")]
    let address = context.Rsp;
    #[cfg(target_arch = "aarch64")]
    let address = context.Sp;
    Some(ptr::with_exposed_provenance_mut(address as usize))
}

/// # Safety
///
/// As for [`interrupted_stack_pointer`]. The interrupted code may be left for good, and the
/// redirect's room is free.
pub(crate) unsafe fn apply_redirect(context: *mut c_void, resolved: ResolvedRedirect) {
    let Redirect { entry, stack_pointer, argument } = resolved.redirect;
    let top = stack_pointer.as_ptr().map_addr(|address| address & !15);
    let word = |pointer: *const ()| pointer.expose_provenance() as u64;
    let (guard, length) = resolved
        .guard
        .map_or((0, 0), |guard| (word(guard.start.as_ptr().cast()), guard.length as u64));
    let arguments = [word(argument), word(entry as *const ()), guard, length];
    // SAFETY: as the caller promises. A null return address ends every walk.
    unsafe {
        let context = &mut *context.cast::<CONTEXT>();
        #[cfg(target_arch = "x86_64")]
        {
            const DIRECTION: u32 = 1 << 10;
            // A callee owns 32 bytes above its return address.
            let return_address = top.sub(40).cast::<usize>();
            return_address.write(0);
            [context.Rcx, context.Rdx, context.R8, context.R9] = arguments;
            (context.Rsp, context.Rbp) = (word(return_address.cast()), 0);
            context.Rip = word(arrive as *const ());
            context.EFlags &= !DIRECTION;
        }
        #[cfg(target_arch = "aarch64")]
        {
            context.Anonymous.X[..4].copy_from_slice(&arguments);
            context.Anonymous.X[29..].fill(0);
            (context.Sp, context.Pc) = (word(top.cast()), word(arrive as *const ()));
        }
        // An overflow has lowered the limit, and the system checks the new stack pointer.
        if let Some([guard, limit, end]) = resolved.stack {
            let set = |offset, value: *const u8| thread_block().byte_add(offset).write(value);
            set(0x00, END_OF_EXCEPTION_LIST);
            set(0x08, end.as_ptr());
            set(0x10, limit.as_ptr());
            set(0x1478, guard.as_ptr());
        }
    }
}

fn thread_block() -> *mut *const u8 {
    let block;
    // SAFETY: this only reads the block's address, from where the ABI keeps it.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("mov {}, gs:[0x30]", out(reg) block, options(nostack));
        #[cfg(target_arch = "aarch64")]
        asm!("mov {}, x18", out(reg) block, options(nostack));
    }
    block
}

/// Closes the pages of the guard that an overflow has opened, which the handler cannot do while it
/// runs on them, and goes on to `entry`.
///
/// # Safety
///
/// The arguments come from [`apply_redirect`].
unsafe extern "C" fn arrive(
    argument: *mut (),
    entry: unsafe extern "C" fn(*mut ()) -> !,
    mut guard: *mut c_void,
    mut length: usize,
) -> ! {
    // SAFETY: nothing lives in the guard, and all zeroes is a valid answer to start from.
    unsafe {
        let mut run: MEMORY_BASIC_INFORMATION = mem::zeroed();
        while length > 0 && VirtualQuery(guard, &mut run, size_of_val(&run)) != 0 {
            let size = run.RegionSize.min(length);
            if run.State == MEM_COMMIT && run.Protect == PAGE_READWRITE {
                VirtualProtect(guard, size, PAGE_READWRITE | PAGE_GUARD, &mut 0);
            }
            (guard, length) = (guard.byte_add(size), length - size);
        }
        entry(argument)
    }
}
