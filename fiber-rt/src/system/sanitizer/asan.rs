//! AddressSanitizer, after `common_interface_defs.h`, `asan_interface.h` and `lsan_interface.h`.

use std::ffi::c_void;
use std::ops::Range;
use std::ptr::{self, NonNull};

unsafe extern "C" {
    fn __sanitizer_start_switch_fiber(
        fake_stack: *mut *mut c_void,
        bottom: *const c_void,
        size: usize,
    );
    fn __sanitizer_finish_switch_fiber(
        fake_stack: *mut c_void,
        bottom: *mut *const c_void,
        size: *mut usize,
    );
    fn __asan_unpoison_memory_region(start: *const c_void, size: usize);
    safe fn __asan_region_is_poisoned(start: *const c_void, size: usize) -> *const c_void;
    fn __asan_addr_is_in_fake_stack(
        fake_stack: *mut c_void,
        address: *mut c_void,
        start: *mut *mut c_void,
        end: *mut *mut c_void,
    ) -> *mut c_void;
    #[cfg(unix)]
    safe fn __lsan_register_root_region(start: *const c_void, size: usize);
    #[cfg(unix)]
    safe fn atexit(function: extern "C" fn()) -> std::ffi::c_int;
}

/// There is no leak checker here.
#[cfg(not(unix))]
fn __lsan_register_root_region(_: *const c_void, _: usize) {}
#[cfg(not(unix))]
fn atexit(_: extern "C" fn()) {}

/// The memory to which the sanitizer moves a stack's locals.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FakeStack(pub(crate) *mut c_void);

impl FakeStack {
    /// Code that runs with this gets a new one when it needs it.
    pub(crate) const NONE: Self = Self(ptr::null_mut());
}

/// Announces a switch to the stack with this start and size, and returns the running one's locals.
pub(crate) fn start_switch((bottom, size): (usize, usize)) -> FakeStack {
    let mut own = FakeStack::NONE;
    // SAFETY: the call writes one pointer; the bounds are only compared.
    unsafe {
        __sanitizer_start_switch_fiber(&raw mut own.0, ptr::without_provenance(bottom), size)
    };
    own
}

/// # Safety
///
/// A switch was announced and has landed, and nothing else runs with `own`.
pub(crate) unsafe fn finish_switch(own: FakeStack) {
    // SAFETY: as the caller promises.
    unsafe { __sanitizer_finish_switch_fiber(own.0, ptr::null_mut(), ptr::null_mut()) }
}

/// Frees a fake stack. Only the current one can be freed, so this feigns a switch there and back.
///
/// # Safety
///
/// Nothing runs with `ended` again, and its locals are no longer used.
pub(crate) unsafe fn discard(ended: FakeStack) {
    let (mut own, mut bottom, mut size) = (ptr::null_mut(), ptr::null(), 0);
    // SAFETY: each start has its finish, and the last restores this stack's state. No instrumented
    // function is called in between, so none has a frame in the fake stack that is freed.
    unsafe {
        __sanitizer_start_switch_fiber(&raw mut own, const { ptr::null() }, 0);
        __sanitizer_finish_switch_fiber(ended.0, &raw mut bottom, &raw mut size);
        __sanitizer_start_switch_fiber(const { ptr::null_mut() }, bottom, size);
        __sanitizer_finish_switch_fiber(own, const { ptr::null_mut() }, const { ptr::null_mut() });
    }
}

/// # Safety
///
/// The caller owns the range.
pub(crate) unsafe fn unpoison(start: NonNull<u8>, size: usize) {
    // SAFETY: as the caller promises.
    unsafe { __asan_unpoison_memory_region(start.as_ptr().cast(), size) }
}

/// The check at exit was registered earlier, and so runs later.
pub(crate) fn before_leak_check(function: extern "C" fn()) {
    atexit(function);
}

/// Has the leak checker search `frames`, and the locals in `fake_stack` that they point to.
///
/// # Safety
///
/// Both are mapped, and the range ends at a multiple of a word.
pub(crate) unsafe fn add_roots(frames: Range<usize>, fake_stack: FakeStack) {
    let start = frames.start.next_multiple_of(size_of::<usize>());
    __lsan_register_root_region(ptr::without_provenance(start), frames.end - start);
    let words = (start..frames.end).step_by(size_of::<usize>()).map(ptr::with_exposed_provenance);
    for word in words.filter(|&word| __asan_region_is_poisoned(word, size_of::<usize>()).is_null())
    {
        let (mut start, mut end) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: as the caller promises. The call accepts any address, and no fake stack at all.
        let owner = unsafe {
            let address = word.cast::<*mut c_void>().read_volatile();
            __asan_addr_is_in_fake_stack(fake_stack.0, address, &raw mut start, &raw mut end)
        };
        if !owner.is_null() {
            __lsan_register_root_region(start, end.addr() - start.addr());
        }
    }
}
