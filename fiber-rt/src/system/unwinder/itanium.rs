//! Frames as the unwinder of the Itanium C++ ABI gives them: libgcc's, or LLVM's.

use std::ffi::{c_int, c_void};
use std::{mem, ptr};

use super::{Frame, Visitor, call_sites};

#[cfg_attr(target_arch = "arm", path = "itanium/ehabi.rs")]
#[cfg_attr(not(target_arch = "arm"), path = "itanium/dwarf.rs")]
mod tables;

const CONTINUE: c_int = 0;
const STOP: c_int = 4;

// It never unwinds. `unwinder::walk` explains why it is declared as if it could.
unsafe extern "C-unwind" {
    fn _Unwind_Backtrace(
        trace: unsafe extern "C" fn(*mut c_void, *mut c_void) -> c_int,
        argument: *mut c_void,
    ) -> c_int;
}

/// A function that has a table of call sites.
struct Function {
    start: *const u8,
    call_sites: *const u8,
}

struct Walk<'a> {
    visit: Visitor<'a>,
    /// The instruction and the stack pointer of the frame before.
    last: [*const u8; 2],
}

pub(super) fn walk_frames(visit: Visitor<'_>) {
    let mut walk = Walk { visit, last: [ptr::null(); 2] };
    // SAFETY: the argument is what `trace` expects, and outlives the call.
    unsafe { _Unwind_Backtrace(trace, (&raw mut walk).cast()) };
}

/// # Safety
///
/// The unwinder calls this, and `walk` points to a [`Walk`].
unsafe extern "C" fn trace(frame: *mut c_void, walk: *mut c_void) -> c_int {
    // SAFETY: the frame is valid during this call, and its table is that of its function.
    unsafe {
        let walk = &mut *walk.cast::<Walk<'_>>();
        let Some(instruction) = tables::instruction(frame) else { return STOP };
        let stack_pointer = tables::stack_pointer(frame);
        // Assembly that does not describe its frame can seem to be its own caller.
        if mem::replace(&mut walk.last, [instruction, stack_pointer]) == walk.last {
            return STOP;
        }
        let barrier = tables::function(frame).and_then(|function| {
            let offset = instruction.addr().wrapping_sub(function.start.addr());
            call_sites::barrier(function.call_sites, offset)
        });
        let address = stack_pointer.addr().wrapping_sub(1);
        if (walk.visit)(Frame { address, instruction, barrier }).is_break() {
            STOP
        } else {
            CONTINUE
        }
    }
}
