//! Frames as Windows unwinds them.

use std::{mem, ptr};

use windows_sys::Win32::System::Diagnostics::Debug::{
    CONTEXT, RtlCaptureContext, RtlLookupFunctionEntry, RtlVirtualUnwind, UNW_FLAG_UHANDLER,
};
use windows_sys::Win32::System::LibraryLoader::GetModuleHandleW;

use super::{Barrier, Frame, Visitor, call_sites, try_blocks};

/// The system's header asks for this alignment, and the bindings leave it out.
#[repr(C, align(16))]
struct Registers(CONTEXT);

impl Registers {
    /// The program counter and the stack pointer.
    fn place(&self) -> (u64, u64) {
        #[cfg(target_arch = "x86_64")]
        return (self.0.Rip, self.0.Rsp);
        #[cfg(target_arch = "aarch64")]
        return (self.0.Pc, self.0.Sp);
    }
}

#[allow(clippy::unnecessary_cast, reason = "the type of an image's base differs by processor")]
pub(super) fn walk_frames(visit: Visitor<'_>) {
    // SAFETY: the registers are those of this frame and then of its callers, which are all live.
    // With the GNU toolchain, a handler's data is its function's table of call sites.
    unsafe {
        let dispatcher = GetModuleHandleW(windows_sys::w!("ntdll.dll")).addr();
        let mut registers: Registers = mem::zeroed();
        RtlCaptureContext(&mut registers.0);
        loop {
            let (next, stack_pointer) = registers.place();
            let (mut image, mut table, mut frame) = (0, ptr::null_mut(), 0);
            let function = RtlLookupFunctionEntry(next as _, &mut image, ptr::null_mut());
            if function.is_null() {
                return;
            }
            let handler = RtlVirtualUnwind(
                UNW_FLAG_UHANDLER,
                image,
                next as _,
                function,
                &mut registers.0,
                &mut table,
                &mut frame,
                ptr::null_mut(),
            );
            let (next, image) = (next as usize, image as usize);
            let barrier = if !cfg!(target_env = "msvc") {
                let offset = next - image - (*function).BeginAddress as usize;
                handler.and_then(|_| call_sites::barrier(table.cast(), offset.wrapping_sub(1)))
            } else if image == dispatcher {
                // There the dispatcher calls the destructors, so its frames lie beneath them.
                Some(Barrier::Abort)
            } else {
                let base = ptr::with_exposed_provenance(image);
                handler.and_then(|handler| {
                    try_blocks::barrier(handler as _, table.cast(), base, next - image)
                })
            };
            let (address, instruction) =
                (stack_pointer as usize - 1, ptr::without_provenance(next));
            if visit(Frame { address, instruction, barrier }).is_break() {
                return;
            }
        }
    }
}
