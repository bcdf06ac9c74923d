use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr;

use fiber_context::{Fiber, resume, stack, unwind_fiber};

const SIZE: usize = 1 << 20;

/// Beyond the room that the library takes the kernel to keep free for the first thread's stack.
const DEEP: usize = 122 << 20;

pub(crate) fn right_below_a_threads_stack() {
    extern "C" fn start(memory: *mut c_void) -> *mut c_void {
        assert_is_foreign(memory.cast());
        ptr::null_mut()
    }
    let memory = map(ptr::null(), 2 * SIZE, 0);
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let attributes = attributes.as_mut_ptr();
    // SAFETY: each value is initialised before its use, and the memory stays mapped.
    unsafe {
        assert_eq!(libc::pthread_attr_init(attributes), 0);
        assert_eq!(libc::pthread_attr_setstack(attributes, memory.byte_add(SIZE), SIZE), 0);
        assert_eq!(libc::pthread_create(thread.as_mut_ptr(), attributes, start, memory), 0);
        assert_eq!(libc::pthread_join(thread.assume_init(), ptr::null_mut()), 0);
        libc::pthread_attr_destroy(attributes);
    }
}

pub(crate) fn in_the_room_of_the_first_threads_stack() {
    let unlimited = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: the pointer is valid.
    unsafe { libc::setrlimit(libc::RLIMIT_STACK, &unlimited) };
    let room = stack::bounds().unwrap();
    // As under a hard limit, in an emulator, or where addresses are not randomised over gigabytes.
    if room.end.addr() - room.start.addr() < 2 * DEEP {
        return println!("skipped one case, as the first thread's stack has too little room");
    }
    assert_is_own_down_to(room.end.wrapping_sub(DEEP));
    assert_is_foreign(map(room.start, SIZE, libc::MAP_FIXED_NOREPLACE).cast());
}

fn assert_is_own_down_to(depth: *const u8) {
    let frame = [0_u8; 64 * 1024];
    assert!(stack::remaining().is_some());
    if frame.as_ptr() > depth {
        assert_is_own_down_to(depth);
    }
    black_box(&frame);
}

/// Ends a fiber from a stack in the [`SIZE`] bytes at `memory`, which nothing else may use.
fn assert_is_foreign(memory: *mut u8) {
    let fiber: Fiber = Fiber::new(move |main, ()| {
        let end = AssertUnwindSafe(|| {
            assert_eq!((stack::remaining(), stack::bounds()), (None, None));
            unwind_fiber(main.unwrap(), ())
        });
        // SAFETY: the memory is from `map`, and nothing unwinds out of the closure.
        let Err(unwind) = unsafe { psm::on_stack(memory, SIZE, || catch_unwind(end)) };
        resume_unwind(unwind)
    });
    assert!(resume!(fiber).is_none());
}

fn map(start: *const u8, length: usize, flags: c_int) -> *mut c_void {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = flags | libc::MAP_PRIVATE | libc::MAP_ANON;
    // SAFETY: no caller passes a flag that would replace a mapping.
    let memory = unsafe { libc::mmap(start.cast_mut().cast(), length, access, flags, -1, 0) };
    assert_ne!(memory, libc::MAP_FAILED);
    memory
}
