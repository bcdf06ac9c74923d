//! Each thread's idle stacks, from which a fiber is made without a lock, a clock or a system call.
//!
//! One stack of the default size lies in the hot slot, which inlined code reaches. The others lie in a
//! free list for each size class, which is refilled from the arenas and spills into them in batches.
//!
//! The cache is closed before a thread is prepared and after it has ended. It keeps nothing then.

use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::arena::{self, Arena};
use super::list::{BATCH, StackList};
use crate::allocation::class::Class;
use crate::allocation::metadata::Owner;
use crate::allocation::{Metadata, Stack, sanitizer};
use crate::layout::{Header, Role};
use crate::machine::cold_path;
use crate::system::StackError;

/// The most that a free list holds, in stacks and in bytes.
const MAX_STACKS: usize = 4 * BATCH;
const MAX_BYTES: usize = 32 * 1024 * 1024;

/// Stands in the hot slot of a closed cache, so that the slot is neither full nor empty.
const CLOSED: *mut Header = ptr::without_provenance_mut(1);

struct FreeList {
    stacks: StackList,
    /// Zero until the list is first used, and while the cache is closed.
    capacity: Cell<usize>,
    /// How many stacks at the bottom have not been used since [`end_period`] last ran.
    unused: Cell<usize>,
}

impl FreeList {
    const fn new() -> Self {
        Self { stacks: StackList::new(), capacity: Cell::new(0), unused: Cell::new(0) }
    }

    /// Sets the capacity, and returns how many stacks are to move at once.
    fn prepare(&self, class: Class) -> usize {
        self.capacity.set(if is_open() { MAX_STACKS.min(MAX_BYTES / class.size()) } else { 0 });
        (self.capacity.get() / 4).max(1)
    }

    #[inline]
    fn record_use(&self) {
        if self.stacks.len() < self.unused.get() {
            self.unused.set(self.stacks.len());
        }
    }

    /// Moves a batch to the arenas if the list is over its capacity.
    #[cold]
    fn spill(&self, class: Class) {
        let count = self.prepare(class);
        if self.stacks.len() <= self.capacity.get() {
            return;
        }
        let batch = self.stacks.split_off(count);
        self.record_use();
        if is_open() { arena::put(batch) } else { arena::release(batch) }
    }

    /// Releases all but the top `count` stacks.
    #[inline(never)]
    fn keep(&self, count: usize) {
        let kept = self.stacks.split_off(count);
        arena::release(self.stacks.split_off(usize::MAX));
        self.stacks.swap(&kept.split_off(count));
        self.record_use();
    }
}

/// Where thread-locals are keys of the system, as on Android, std frees each when its thread ends,
/// in no fixed order, so [`close`] may find new, empty ones. There each free list has a destructor,
/// and the hot slot is not used.
const LOCALS_ARE_FREED: bool = cfg!(keyed_locals);

#[cfg(keyed_locals)]
impl Drop for FreeList {
    fn drop(&mut self) {
        arena::release(self.stacks.split_off(usize::MAX));
    }
}

// Elsewhere these have no destructors, so they work at every point of a thread's life.
thread_local! {
    static HOT_SLOT: Cell<*mut Header> = const { Cell::new(CLOSED) };
    static FREE_LISTS: [FreeList; Class::COUNT] = const { [const { FreeList::new() }; Class::COUNT] };
}

/// Inlined code may keep the address of `HOT_SLOT` across a switch, and so across a move to another
/// thread. Once a started fiber may move, only functions that are never inlined use the cache.
/// Whatever moves the fiber also publishes this flag.
static FIBERS_MIGRATE: AtomicBool = AtomicBool::new(false);

/// Must be called before a started fiber or coroutine first moves to another thread.
pub(crate) fn expect_migration() {
    FIBERS_MIGRATE.store(true, Relaxed);
}

/// An idle stack of this thread's, if it has one of that class.
#[inline(always)]
pub(in crate::allocation) fn take(class: Class) -> Option<Stack> {
    if class == Class::DEFAULT {
        if !FIBERS_MIGRATE.load(Relaxed)
            && let Some(stack) = take_from_hot_slot()
        {
            return Some(stack);
        }
        cold_path();
    }
    take_from_free_list(class)
}

#[inline(always)]
fn take_from_hot_slot() -> Option<Stack> {
    let slot = HOT_SLOT.get();
    if slot.addr() <= CLOSED.addr() {
        return None;
    }
    HOT_SLOT.replace(ptr::null_mut());
    // SAFETY: the pointer is not null, and the cache has just given its stack up.
    Some(unsafe { Stack::from_raw(NonNull::new_unchecked(slot)) })
}

#[inline(never)]
fn take_from_free_list(class: Class) -> Option<Stack> {
    FREE_LISTS.with(|lists| {
        let list = &lists[class.index()];
        let stack = list.stacks.pop()?;
        list.record_use();
        Some(stack)
    })
}

/// Gets a stack from the thread's arena. `free_list` is [`Class::UNCACHED`], or else it is `class`:
/// that list must be empty, and gets the rest of the batch.
pub(in crate::allocation) fn refill(class: Class, free_list: Class) -> Result<Stack, StackError> {
    FREE_LISTS.with(|lists| {
        let list = lists.get(free_list.index()).filter(|_| is_open());
        let arena = Arena::current();
        let batch = arena
            .take(class, free_list, list.map_or(1, |list| list.prepare(class)))
            .or_else(|_| {
                trim_every_arena();
                // A slab stays mapped while any of its stacks is in use, so it may have free ones.
                let spare = Arena::all().find_map(|other| other.take_spare(class, free_list));
                spare.map_or_else(|| arena.take(class, free_list, 1), Ok)
            })?;
        let stack = batch.pop().expect("an arena gives at least one stack");
        if let Some(list) = list {
            list.stacks.swap(&batch);
        }
        arena::release(batch);
        Ok(stack)
    })
}

/// Releases every idle stack that this thread can reach, for when the system refuses memory. Other
/// threads keep only those in their hot slots and free lists.
#[cold]
pub(in crate::allocation) fn trim_every_arena() {
    release_all();
    Arena::all().for_each(Arena::release_all);
}

/// Puts the stack in the hot slot if it can, and says whether it did. The frames stay intact until the
/// thread next takes a stack or ends.
///
/// # Safety
///
/// The caller owns the stack, and nothing runs on it by that time.
#[inline(always)]
pub(crate) unsafe fn put_in_hot_slot(stack: NonNull<Header>) -> bool {
    // SAFETY: the caller owns the stack.
    let metadata = unsafe { Metadata::of(stack) };
    let fits = !LOCALS_ARE_FREED
        && !sanitizer::TRACKS_EXITS
        && metadata.free_list == Class::DEFAULT
        && !FIBERS_MIGRATE.load(Relaxed)
        && HOT_SLOT.get().is_null();
    if fits {
        metadata.header.role.set(Role::Idle);
        // Unlike `set`, this is reliably inlined.
        HOT_SLOT.replace(stack.as_ptr());
    }
    fits
}

/// Keeps the stack, if it is of a kind that is cached, and releases it otherwise.
///
/// # Safety
///
/// The caller owns the stack, and nothing runs on it.
#[inline(never)]
pub(in crate::allocation) unsafe fn put_in_free_list(stack: NonNull<Header>) {
    // SAFETY: as the caller promises.
    let stack = unsafe {
        Metadata::of(stack).sanitizer.recycle();
        Stack::from_raw(stack)
    };
    stack.header().role.set(Role::Idle);
    // SAFETY: the lists last as long as the thread, and no switch happens while this is in use. With all
    // of the following in its closure, `with` would not be inlined.
    let lists = unsafe { &*FREE_LISTS.with(ptr::from_ref) };
    let class = stack.metadata().free_list;
    let Some(list) = lists.get(class.index()) else {
        return release_uncached(stack);
    };
    list.stacks.push(stack);
    if list.stacks.len() > list.capacity.get() {
        list.spill(class);
    }
}

/// Gives the memory of a stack back to where it came from.
#[cold]
fn release_uncached(stack: Stack) {
    if let Owner::Arena(_) = stack.metadata().owner {
        let batch = StackList::new();
        batch.push(stack);
        arena::release(batch);
    } else if let (_, Owner::Custom(memory)) = Metadata::retire(stack) {
        // SAFETY: the stack was idle, and is gone.
        unsafe { memory.release() }
    }
}

fn is_open() -> bool {
    HOT_SLOT.get() != CLOSED
}

pub(super) fn is_empty() -> bool {
    HOT_SLOT.get().addr() <= CLOSED.addr()
        && FREE_LISTS.with(|lists| lists.iter().all(|list| list.stacks.len() == 0))
}

/// Moves the hot slot's stack to its free list, which keeps track of use.
fn clear_hot_slot() {
    if let Some(stack) = take_from_hot_slot() {
        FREE_LISTS.with(|lists| lists[Class::DEFAULT.index()].stacks.push(stack));
    }
}

/// Releases the stacks that were not used since the last call, and the deep pages of the others.
pub(super) fn end_period() {
    clear_hot_slot();
    FREE_LISTS.with(|lists| {
        for list in lists {
            list.keep(list.stacks.len() - list.unused.get());
            list.stacks.discard_deep_pages(|_| true);
            list.unused.set(list.stacks.len());
        }
    });
}

pub(super) fn release_all() {
    clear_hot_slot();
    FREE_LISTS.with(|lists| lists.iter().for_each(|list| list.keep(0)));
}

pub(super) fn open() {
    HOT_SLOT.set(ptr::null_mut());
}

pub(super) fn close() {
    release_all();
    HOT_SLOT.set(CLOSED);
    FREE_LISTS.with(|lists| lists.iter().for_each(|list| list.capacity.set(0)));
}
