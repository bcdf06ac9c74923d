//! Each thread's idle stacks, for creation without a lock, a clock or a system call.
//!
//! One stack of the default size lies in front, where inlined code reaches it. The others lie on
//! a shelf for each size, which trades with the depots in batches.

use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::chain::{BATCH, Chain};
use super::class::Class;
use super::depot::{self, Depot};
use super::{Record, Stack, ageing, sanitizer, thread};
use crate::layout::{Header, Role};
use crate::machine::cold_path;
use crate::system::StackError;

/// What a shelf holds at most, in stacks and in bytes.
const MOST_STACKS: usize = 4 * BATCH;
const MOST_BYTES: usize = 32 * 1024 * 1024;

/// In the front place: neither a stack nor room for one.
const CLOSED: *mut Header = ptr::without_provenance_mut(1);

struct Shelf {
    stacks: Chain,
    /// Zero until the shelf is first used, and while the cache is closed.
    capacity: Cell<usize>,
    /// How many stacks at the bottom have not been used since [`begin_period`].
    unused: Cell<usize>,
}

impl Shelf {
    const fn new() -> Self {
        Self { stacks: Chain::new(), capacity: Cell::new(0), unused: Cell::new(0) }
    }

    /// Sets the capacity, and returns how many stacks are to move at once.
    fn prepare(&self, class: Class) -> usize {
        self.capacity.set(if is_open() { MOST_STACKS.min(MOST_BYTES / class.size()) } else { 0 });
        (self.capacity.get() / 4).max(1)
    }

    #[inline]
    fn note_use(&self) {
        if self.stacks.len() < self.unused.get() {
            self.unused.set(self.stacks.len());
        }
    }

    #[cold]
    fn spill(&self, class: Class) {
        let count = self.prepare(class);
        if self.stacks.len() <= self.capacity.get() {
            return;
        }
        let batch = self.stacks.split_off(count);
        self.note_use();
        if is_open() { depot::put(batch) } else { depot::release(batch) }
    }

    /// Releases all but the top `count` stacks.
    #[inline(never)]
    fn keep(&self, count: usize) {
        let kept = self.stacks.split_off(count);
        depot::release(self.stacks.split_off(usize::MAX));
        self.stacks.swap(&kept.split_off(count));
        self.note_use();
    }
}

/// Where thread-locals are keys of the system, as on Android, std frees each when its thread ends,
/// in no fixed order. So [`close`] may find new, empty ones. The shelves then see to their own
/// stacks, and none lies in front.
const LOCALS_ARE_FREED: bool = cfg!(keyed_locals);

#[cfg(keyed_locals)]
impl Drop for Shelf {
    fn drop(&mut self) {
        depot::release(self.stacks.split_off(usize::MAX));
    }
}

// Elsewhere these have no destructors, so they work at every point of a thread's life.
thread_local! {
    static FRONT: Cell<*mut Header> = const { Cell::new(CLOSED) };
    static SHELVES: [Shelf; Class::COUNT] = const { [const { Shelf::new() }; Class::COUNT] };
}

/// Inlined code may keep the address of `FRONT` across a switch, and so across a move to another
/// thread. Once a started fiber may move, only functions that are never inlined use the cache.
/// Whatever moves the fiber also publishes this flag.
static FIBERS_MIGRATE: AtomicBool = AtomicBool::new(false);

pub(crate) fn expect_migration() {
    FIBERS_MIGRATE.store(true, Relaxed);
}

#[inline(always)]
pub(super) fn take(class: Class) -> Result<Stack, StackError> {
    if class == Class::DEFAULT {
        if !FIBERS_MIGRATE.load(Relaxed)
            && let Some(stack) = take_front()
        {
            return Ok(stack);
        }
        cold_path();
    }
    take_from_shelf(class).map_or_else(|| refill(class, class), Ok)
}

#[inline(always)]
fn take_front() -> Option<Stack> {
    let front = FRONT.get();
    if front.addr() <= CLOSED.addr() {
        return None;
    }
    FRONT.replace(ptr::null_mut());
    // SAFETY: the pointer is not null, and the cache has just given its stack up.
    Some(unsafe { Stack::from_raw(NonNull::new_unchecked(front)) })
}

#[inline(never)]
fn take_from_shelf(class: Class) -> Option<Stack> {
    SHELVES.with(|shelves| {
        let shelf = &shelves[class.index()];
        let stack = shelf.stacks.pop()?;
        shelf.note_use();
        Some(stack)
    })
}

/// Goes to the depot for a stack. Unless it is to be uncached, `shelf` is its class, which must be
/// empty and may get more.
#[cold]
#[inline(never)]
pub(super) fn refill(class: Class, shelf: Class) -> Result<Stack, StackError> {
    thread::prepare_thread()?;
    SHELVES.with(|shelves| {
        let place = shelves.get(shelf.index()).filter(|_| is_open());
        let home = thread::home();
        let chain = home
            .take(class, shelf, place.map_or(1, |place| place.prepare(class)))
            .or_else(|_| {
                ageing::trim_every_depot();
                let spare = Depot::all().find_map(|depot| depot.take_spare(class, shelf));
                spare.map_or_else(|| home.take(class, shelf, 1), Ok)
            })?;
        let stack = chain.pop().expect("a depot gives at least one stack");
        if let Some(place) = place {
            place.stacks.swap(&chain);
        }
        depot::release(chain);
        Ok(stack)
    })
}

/// Puts the stack in front if it can, and says whether it did. The frames stay intact until the
/// thread next takes a stack or ends.
///
/// # Safety
///
/// The caller owns the stack, and nothing runs on it by that time.
#[inline(always)]
pub(crate) unsafe fn put_in_front(stack: NonNull<Header>) -> bool {
    // SAFETY: the caller owns the stack.
    let record = unsafe { Record::of(stack) };
    let fits = !LOCALS_ARE_FREED
        && !sanitizer::WATCHES_ENDS
        && record.shelf == Class::DEFAULT
        && !FIBERS_MIGRATE.load(Relaxed)
        && FRONT.get().is_null();
    if fits {
        record.header.role.set(Role::Idle);
        // Unlike `set`, this is reliably inlined.
        FRONT.replace(stack.as_ptr());
    }
    fits
}

/// Keeps the stack, if it is of a kind that is cached, and releases it otherwise.
///
/// # Safety
///
/// The caller owns the stack, and nothing runs on it.
#[inline(never)]
pub(super) unsafe fn put_on_shelf(stack: NonNull<Header>) {
    // SAFETY: as the caller promises.
    let stack = unsafe {
        Record::of(stack).sanitizer.recycle();
        Stack::from_raw(stack)
    };
    stack.header().role.set(Role::Idle);
    // SAFETY: the shelves have no destructor, and no switch happens while this is in use. With all
    // of the following in its closure, `with` would not be inlined.
    let shelves = unsafe { &*SHELVES.with(ptr::from_ref) };
    let class = stack.record().shelf;
    let Some(shelf) = shelves.get(class.index()) else {
        return stack.release();
    };
    shelf.stacks.push(stack);
    if shelf.stacks.len() > shelf.capacity.get() {
        shelf.spill(class);
    }
}

fn is_open() -> bool {
    FRONT.get() != CLOSED
}

pub(super) fn is_empty() -> bool {
    FRONT.get().addr() <= CLOSED.addr()
        && SHELVES.with(|shelves| shelves.iter().all(|shelf| shelf.stacks.len() == 0))
}

/// The front keeps no account of its use, so its stack moves to the shelf to be watched.
fn clear_front() {
    if let Some(stack) = take_front() {
        SHELVES.with(|shelves| shelves[Class::DEFAULT.index()].stacks.push(stack));
    }
}

/// Starts to watch which stacks are used.
pub(super) fn begin_period() {
    clear_front();
    SHELVES.with(|shelves| shelves.iter().for_each(|shelf| shelf.unused.set(shelf.stacks.len())));
}

/// Releases the stacks that were not used since [`begin_period`], and the deep pages of the others.
pub(super) fn end_period() {
    clear_front();
    SHELVES.with(|shelves| {
        for shelf in shelves {
            shelf.keep(shelf.stacks.len() - shelf.unused.get());
            shelf.stacks.discard_deep_pages(|_| true);
        }
    });
}

pub(super) fn release_all() {
    clear_front();
    SHELVES.with(|shelves| shelves.iter().for_each(|shelf| shelf.keep(0)));
}

pub(super) fn open() {
    FRONT.set(ptr::null_mut());
}

pub(super) fn close() {
    release_all();
    FRONT.set(CLOSED);
    SHELVES.with(|shelves| shelves.iter().for_each(|shelf| shelf.capacity.set(0)));
}
