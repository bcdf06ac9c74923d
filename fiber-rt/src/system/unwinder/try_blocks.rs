//! Reads the tables that `__CxxFrameHandler3` reads, in which the MSVC toolchain describes `try`.
//!
//! Each address has a state, and each `try` covers a range of states. Every reference is an offset
//! from the base of the image.

use std::slice;

use super::Barrier;

#[repr(C)]
struct Function {
    _magic: u32,
    _cleanups: Table,
    try_blocks: Table,
    states: Table,
}

#[repr(C)]
struct Table {
    length: u32,
    offset: u32,
}

#[repr(C)]
struct TryBlock {
    first_state: i32,
    last_state: i32,
    _last_state_of_catches: i32,
    catches: Table,
}

#[repr(C)]
struct Catch {
    _adjectives: u32,
    /// Zero for `catch (...)`.
    exception_type: u32,
    _object_handler_and_frame: [u32; 3],
}

#[repr(C)]
struct StateChange {
    offset: u32,
    state: i32,
}

impl Table {
    /// # Safety
    ///
    /// This is a table of `T` in `image`, which stays loaded.
    unsafe fn rows<'a, T>(&self, image: *const u8) -> &'a [T] {
        // SAFETY: as the caller promises. An empty table has offset zero, which is aligned too.
        unsafe {
            slice::from_raw_parts(image.add(self.offset as usize).cast(), self.length as usize)
        }
    }
}

/// What a frame does to an unwind, if it continues at `offset` in `image`.
///
/// # Safety
///
/// `handler` and `data` are what the system's unwinder gave for that frame, which is live.
pub(super) unsafe fn barrier(
    handler: *const (),
    data: *const u32,
    image: *const u8,
    offset: usize,
) -> Option<Barrier> {
    if handler != frame_handler() {
        return None;
    }
    // On aarch64 a state may change at the very address to which a call returns.
    let offset = offset - usize::from(cfg!(target_arch = "aarch64"));
    // SAFETY: this handler's data is the offset of its function's tables.
    unsafe {
        let function = &*image.add(data.read() as usize).cast::<Function>();
        let changes = function.states.rows::<StateChange>(image);
        let state =
            changes.iter().take_while(|change| change.offset as usize <= offset).last()?.state;
        let innermost = (function.try_blocks.rows::<TryBlock>(image).iter())
            .filter(|block| (block.first_state..=block.last_state).contains(&state))
            .max_by_key(|block| block.first_state)?;
        // `catch_unwind` names the type of a panic. A call that must not unwind has only a `catch
        // (...)`.
        let catches_panics = innermost.catches.rows::<Catch>(image).first()?.exception_type != 0;
        Some(if catches_panics { Barrier::Catch } else { Barrier::Abort })
    }
}

#[cfg(target_env = "msvc")]
fn frame_handler() -> *const () {
    unsafe extern "C" {
        fn __CxxFrameHandler3();
    }
    __CxxFrameHandler3 as *const ()
}

#[cfg(not(target_env = "msvc"))]
fn frame_handler() -> *const () {
    std::ptr::null()
}
