//! The list of live stacks, which runs through their metadata. The gaps that it leaves in the
//! provided memory are the free space.
//!
//! ```text
//! | an allocator's guard | canary | frames, growing down  <- | closure | Metadata |
//! ```

use std::cell::Cell;
use std::iter;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use super::{AnyAllocator, StackMemory};
use crate::layout::{Bounds, Header};
use crate::system::{abort, exclusively};

type Canary = [u32; 4];
const CANARY: Canary = [0x5ac3_0e71; 4];

#[repr(C)]
pub(super) struct Metadata {
    header: Header,
    pub(super) painted: Cell<bool>,
    next: Next,
    memory: StackMemory,
    /// `None` in the provided memory.
    allocator: Option<AnyAllocator>,
}

type Next = Cell<Option<NonNull<Metadata>>>;

impl Metadata {
    /// What a stack needs besides its frames, with the alignment of both ends.
    pub(super) const OVERHEAD: usize =
        size_of::<Self>() + align_of::<Self>() + size_of::<Canary>() + align_of::<Canary>();

    /// # Safety
    ///
    /// The stack of `header` is not released during `'a`.
    pub(super) unsafe fn of<'a>(header: NonNull<Header>) -> &'a Self {
        // SAFETY: `insert` wrote a `Metadata` there, which lives as long as the stack.
        unsafe { header.cast().as_ref() }
    }

    fn start(&self) -> usize {
        self.memory.region().addr().get()
    }

    fn end(&self) -> usize {
        self.start() + self.memory.region().len()
    }

    fn has_overflowed(&self) -> bool {
        // SAFETY: `insert` wrote a canary below the limit.
        unsafe { self.header.bounds.limit.cast::<Canary>().sub(1).read_volatile() != CANARY }
    }
}

struct StackList {
    /// Highest start first. So a stack comes before one in whose frames it lies, and before the
    /// metadata that its overflow would destroy.
    first: Next,
    provided: Cell<Option<NonNull<[u8]>>>,
    default_size: Cell<usize>,
}

fn with_list<R>(action: impl FnOnce(&StackList) -> R) -> R {
    struct Shared(StackList);
    // SAFETY: it is used only within `exclusively`, and so is every `next`.
    unsafe impl Sync for Shared {}
    static LIST: Shared = Shared(StackList {
        first: Cell::new(None),
        provided: Cell::new(None),
        default_size: Cell::new(0),
    });
    exclusively(|| action(&LIST.0))
}

impl StackList {
    /// Reads a stack's `next` only when asked for the one after it.
    fn iter(&self) -> impl Iterator<Item = &Metadata> {
        let mut place = &self.first;
        iter::from_fn(move || {
            // SAFETY: a stack is in the list only while it is live.
            let metadata = unsafe { place.get()?.as_ref() };
            place = &metadata.next;
            Some(metadata)
        })
    }

    /// The highest place for `length` bytes in the provided memory.
    fn gap(&self, length: usize) -> Option<NonNull<u8>> {
        let provided = self.provided.get()?;
        let (bottom, mut top) = (provided.addr().get(), provided.addr().get() + provided.len());
        for metadata in self.iter().filter(|metadata| metadata.allocator.is_none()) {
            if top - metadata.end() >= length {
                break;
            }
            top = metadata.start();
        }
        let offset = (top - bottom).checked_sub(length)?;
        // SAFETY: the offset lies within the provided memory.
        Some(unsafe { provided.cast().add(offset) })
    }

    /// # Safety
    ///
    /// The caller owns `memory`, which has more than [`Metadata::OVERHEAD`] bytes past its guard.
    unsafe fn insert(
        &self,
        memory: StackMemory,
        allocator: Option<AnyAllocator>,
    ) -> NonNull<Metadata> {
        let guard = memory.region().cast::<u8>();
        let above = self.iter().take_while(|metadata| metadata.start() > guard.addr().get()).last();
        let place = above.map_or(&self.first, |metadata| &metadata.next);
        // SAFETY: the overhead covers the canary and the metadata, both aligned.
        unsafe {
            let (low, end) = (guard.add(memory.guard_size()), guard.add(memory.region().len()));
            let canary = low.add(low.align_offset(align_of::<Canary>())).cast::<Canary>();
            let metadata =
                end.sub(end.addr().get() % align_of::<Metadata>()).cast::<Metadata>().sub(1);
            let bounds = Bounds { guard, limit: canary.add(1).cast(), header: metadata.cast() };
            let (header, next) = (Header::new(bounds, None), Cell::new(place.get()));
            canary.write(CANARY);
            metadata.write(Metadata { header, painted: Cell::new(false), next, memory, allocator });
            place.set(Some(metadata));
            metadata
        }
    }
}

/// Gives `memory` to every fiber and coroutine that is made with no allocator of its own. Each takes
/// `default_size` bytes unless it asks for another size, and gives them back when it ends.
///
/// # Panics
///
/// If it was called before.
///
/// # Safety
///
/// - No stack in `memory` ever overflows: there are no guards. Count the frames of interrupt
///   handlers and of the panic handler too.
/// - Code that switches away inside a critical section is continued only while that section holds.
///   All stacks share one interrupt mask.
/// - The handle of an interrupt handler that waits in `Fiber::try_resume` is not dropped. The drop
///   would be taken for that of the interrupted fiber, and return outside the handler.
#[track_caller]
pub unsafe fn provide(memory: &'static mut [MaybeUninit<u8>], default_size: usize) {
    let length = memory.len();
    let memory = NonNull::slice_from_raw_parts(NonNull::from(memory).cast(), length);
    let is_first = with_list(|list| {
        let is_first = list.provided.get().is_none();
        if is_first {
            list.provided.set(Some(memory));
            list.default_size.set(default_size);
        }
        is_first
    });
    assert!(is_first, "`stack::provide` was called twice");
}

/// Panics if a live stack has overwritten the canary at its lower end.
///
/// The end of each fiber checks this, and in a debug build each switch does. An overflow is
/// undefined behaviour all the same, and one that skips the canary goes unnoticed.
pub fn check_canaries() {
    let overflowed = with_list(|list| {
        list.iter()
            .find(|metadata| metadata.has_overflowed())
            .map(|metadata| metadata.header.bounds)
    });
    if let Some(stack) = overflowed {
        report_overflow(stack.size());
    }
}

#[cold]
pub(super) fn report_overflow(size: usize) -> ! {
    abort(format_args!(
        "a fiber overflowed its stack of {size} bytes. Raise it with `Builder::stack_size` or \
         `#[fiber(stack_size = ..)]`."
    ))
}

pub(super) fn default_size() -> usize {
    with_list(|list| list.default_size.get())
}

pub(super) fn find(is_wanted: impl Fn(&Bounds) -> bool) -> Option<Bounds> {
    with_list(|list| list.iter().map(|metadata| metadata.header.bounds).find(is_wanted))
}

/// Makes a stack of `length` bytes, more than [`Metadata::OVERHEAD`], in the provided memory.
pub(super) fn carve(length: usize) -> Option<NonNull<Metadata>> {
    with_list(|list| {
        let region = NonNull::slice_from_raw_parts(list.gap(length)?, length);
        // SAFETY: no live stack lies in the gap.
        Some(unsafe { list.insert(StackMemory::new(region, 0), None) })
    })
}

/// # Safety
///
/// `memory` comes from `allocator`, and has more than [`Metadata::OVERHEAD`] bytes past its guard.
pub(super) unsafe fn adopt(memory: StackMemory, allocator: AnyAllocator) -> NonNull<Metadata> {
    // SAFETY: as the caller promises.
    with_list(|list| unsafe { list.insert(memory, Some(allocator)) })
}

/// Frees a stack. Also forgets the stacks that lie in this one's frames, as those of an abandoned
/// fiber may.
///
/// # Safety
///
/// The caller owns the stack, and nothing runs on it.
pub(super) unsafe fn release(stack: NonNull<Header>) {
    let metadata = stack.cast::<Metadata>();
    check_canaries();
    let Metadata { memory, allocator, .. } = with_list(|list| {
        let mut places = iter::once(&list.first).chain(list.iter().map(|other| &other.next));
        // SAFETY: a live stack is in the list, so the search ends there at the latest. It is read
        // before its memory can be taken again.
        unsafe {
            let end = metadata.as_ref().end();
            let place = places.find(|place| place.get().unwrap_unchecked().as_ref().start() < end);
            place.unwrap_unchecked().set(metadata.as_ref().next.get());
            metadata.read()
        }
    });
    if let Some(mut allocator) = allocator {
        // SAFETY: the memory came from this allocator.
        unsafe { allocator.get().release(memory) }
    }
}
