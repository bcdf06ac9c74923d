//! A `Box<dyn StackAllocator>` that needs no heap.

use std::mem::MaybeUninit;

use super::StackAllocator;

type Storage = MaybeUninit<[u64; 3]>;

/// Holds any small allocator in place.
#[allow(missing_debug_implementations)]
pub struct AnyAllocator {
    storage: Storage,
    unsize: fn(*mut Storage) -> *mut dyn StackAllocator,
}

pub(super) fn erase<A: StackAllocator>(allocator: A) -> AnyAllocator {
    const {
        assert!(
            size_of::<A>() <= size_of::<Storage>() && align_of::<A>() <= align_of::<Storage>(),
            "on bare metal a stack allocator may take 24 bytes, aligned to 8: let it refer to a static"
        );
    }
    let mut storage = Storage::uninit();
    // SAFETY: it fits, as was just asserted.
    unsafe { storage.as_mut_ptr().cast::<A>().write(allocator) };
    AnyAllocator { storage, unsize: |storage| storage.cast::<A>() }
}

impl AnyAllocator {
    pub(super) fn get(&mut self) -> &mut dyn StackAllocator {
        // SAFETY: `erase` wrote a value of the type that `unsize` takes it for.
        unsafe { &mut *(self.unsize)(&raw mut self.storage) }
    }
}

impl Drop for AnyAllocator {
    fn drop(&mut self) {
        // SAFETY: the value is not used again.
        unsafe { std::ptr::drop_in_place(self.get()) }
    }
}
