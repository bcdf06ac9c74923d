//! Which stack holds an address. Whoever needs to know asks here, so that a switch need not keep
//! track.
//!
//! The address space is cut into granules, which hash to lists of entries. A region has an entry
//! for each granule that it touches. Entries are reused but never freed or unlinked, so nothing
//! here locks or waits. A look-up does not allocate or use a thread-local either, and so is safe in
//! a signal handler.

use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize, fence};

use super::Metadata;
use super::region::{Region, STAGGER};
use crate::layout::Bounds;

const LISTS: usize = if usize::BITS == 64 { 8192 } else { 128 };

/// With a table for regions below this length and one for the others, no region has many entries
/// and no granule has many regions.
const LARGE_LENGTH: usize = 1 << 20;
static SMALL: Table<{ 128 << 10 }> = Table::new();
static LARGE: Table<{ 32 << 20 }> = Table::new();

/// How many regions lie inside others, as memory from a caller may. Relaxed loads are enough:
/// whatever handed such a stack to a thread also published this count.
static NESTED: AtomicUsize = AtomicUsize::new(0);

/// How many regions are not slabs, and so may lie in a thread's stack.
static CUSTOM: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// The entry that [`locate_running`] found last. Rust 1.88 refuses a reference here.
    static LAST: Cell<*const Entry> = const { Cell::new(&raw const NOWHERE) };
}
static NOWHERE: Entry = Entry::new(VACANT);

/// The stack that holds `address`, guard included. `None` if it is not one of ours.
pub(crate) fn locate(address: usize) -> Option<Bounds> {
    find(address).map(|(_, region)| region.stack_at(address))
}

/// [`locate`] for a hot path. It remembers its last answer in a thread-local, so it is not for a
/// signal handler. `is_on_thread_stack` saves a search, and may return false when unsure.
#[inline(always)]
pub(super) fn locate_running(
    address: usize,
    is_on_thread_stack: impl FnOnce() -> bool,
) -> Option<Bounds> {
    if NESTED.load(Relaxed) == 0
        // SAFETY: it points to `NOWHERE` or to an entry of a list, and those are never freed.
        && let Some(region) = unsafe { &*LAST.get() }.holding(address)
    {
        return Some(region.stack_at(address));
    }
    if is_on_thread_stack() && !has_custom_memory() {
        return None;
    }
    #[inline(never)]
    fn search(address: usize) -> Option<Bounds> {
        let (entry, region) = find(address)?;
        LAST.set(entry);
        Some(region.stack_at(address))
    }
    search(address)
}

/// Whether any stack lies in memory from another allocator, which may be part of a thread's stack.
#[inline(always)]
pub(super) fn has_custom_memory() -> bool {
    CUSTOM.load(Relaxed) > 0
}

#[inline]
fn find(address: usize) -> Option<Found> {
    #[cold]
    fn innermost(address: usize) -> Option<Found> {
        let both = SMALL.regions_at(address).chain(LARGE.regions_at(address));
        both.min_by_key(|(_, region)| region.length)
    }
    if NESTED.load(Relaxed) > 0 {
        return innermost(address);
    }
    LARGE.regions_at(address).next().or_else(|| SMALL.regions_at(address).next())
}

type Found = (&'static Entry, Region);

/// Keeps a region in the registry.
pub(super) struct Registration {
    region: Region,
    /// Those of [`CUSTOM`] and [`NESTED`] that count this region.
    counters: [Option<&'static AtomicUsize>; 2],
}

impl Registration {
    pub(super) fn of_slab(region: Region) -> Self {
        Self::new(region, [None; 2])
    }

    /// For memory that may lie anywhere.
    pub(super) fn of_custom(region: Region) -> Self {
        Self::new(region, [Some(&CUSTOM), find(region.start.addr().get()).map(|_| &NESTED)])
    }

    fn new(region: Region, counters: [Option<&'static AtomicUsize>; 2]) -> Self {
        counters.iter().flatten().for_each(|counter| _ = counter.fetch_add(1, Relaxed));
        if region.length < LARGE_LENGTH {
            SMALL.insert(region)
        } else {
            LARGE.insert(region)
        }
        Self { region, counters }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let Self { region, counters } = *self;
        if region.length < LARGE_LENGTH {
            SMALL.remove(region)
        } else {
            LARGE.remove(region)
        }
        counters.iter().flatten().for_each(|counter| _ = counter.fetch_sub(1, Relaxed));
    }
}

#[repr(transparent)]
struct Table<const GRANULE: usize>([AtomicPtr<Entry>; LISTS]);

impl<const GRANULE: usize> Table<GRANULE> {
    const fn new() -> Self {
        Self([const { AtomicPtr::new(ptr::null_mut()) }; LISTS])
    }

    #[inline(always)]
    fn list_at(&self, address: usize) -> &AtomicPtr<Entry> {
        &self.0[address / GRANULE % LISTS]
    }

    #[inline]
    fn regions_at(&self, address: usize) -> impl Iterator<Item = Found> {
        entries(self.list_at(address))
            .filter_map(move |entry| Some((entry, entry.holding(address)?)))
    }

    fn lists_of(&self, region: Region) -> impl Iterator<Item = &AtomicPtr<Entry>> {
        let start = region.start.addr().get();
        let granules = start / GRANULE..=(start + region.length - 1) / GRANULE;
        granules.take(LISTS).map(|granule| &self.0[granule % LISTS])
    }

    fn insert(&self, region: Region) {
        for list in self.lists_of(region) {
            entries(list).find(|entry| entry.claim()).unwrap_or_else(|| extend(list)).fill(region);
        }
    }

    fn remove(&self, region: Region) {
        let is_it = |entry: &&Entry| entry.holding(region.start.addr().get()) == Some(region);
        for entry in self.lists_of(region).filter_map(|list| entries(list).find(is_it)) {
            entry.version.fetch_add(PHASES - FILLED, Release);
        }
    }
}

#[inline]
fn entries(list: &AtomicPtr<Entry>) -> impl Iterator<Item = &'static Entry> {
    let mut next = list.load(Acquire);
    std::iter::from_fn(move || {
        // SAFETY: entries are never freed, and `extend` published this one or one before it.
        let entry = unsafe { next.as_ref() }?;
        next = entry.next.load(Relaxed);
        Some(entry)
    })
}

/// Adds a claimed entry to a list.
fn extend(list: &AtomicPtr<Entry>) -> &'static Entry {
    let entry: &Entry = Box::leak(Box::new(Entry::new(CLAIMED)));
    push_front(list, entry, &entry.next);
    entry
}

/// Publishes `node`, whose link is `next`, at the head of a list from which nothing is removed.
pub(super) fn push_front<T>(list: &AtomicPtr<T>, node: &'static T, next: &AtomicPtr<T>) {
    let node = ptr::from_ref(node).cast_mut();
    loop {
        let first = list.load(Relaxed);
        next.store(first, Relaxed);
        if list.compare_exchange_weak(first, node, Release, Relaxed).is_ok() {
            return;
        }
    }
}

/// An entry's version only grows, and its remainder is the phase.
const PHASES: usize = 4;
const VACANT: usize = 0;
const CLAIMED: usize = 1;
const FILLED: usize = 2;

/// A region under a sequence lock, whose readers need not retry: a region that is coming or going
/// has no stack in use. `tools/fibers.py` knows this layout.
#[repr(C)]
struct Entry {
    next: AtomicPtr<Entry>,
    version: AtomicUsize,
    start: AtomicPtr<u8>,
    length: AtomicUsize,
    stride: AtomicUsize,
    guard: AtomicUsize,
    reciprocal: AtomicUsize,
}

impl Entry {
    const fn new(version: usize) -> Self {
        Self {
            next: AtomicPtr::new(ptr::null_mut()),
            version: AtomicUsize::new(version),
            start: AtomicPtr::new(ptr::null_mut()),
            length: AtomicUsize::new(0),
            stride: AtomicUsize::new(0),
            guard: AtomicUsize::new(0),
            reciprocal: AtomicUsize::new(0),
        }
    }

    #[inline(always)]
    fn holding(&self, address: usize) -> Option<Region> {
        let version = self.version.load(Acquire);
        let (start, length) = (self.start.load(Relaxed), self.length.load(Relaxed));
        if address.wrapping_sub(start.addr()) >= length || version % PHASES != FILLED {
            return None;
        }
        let (stride, guard) = (self.stride.load(Relaxed), self.guard.load(Relaxed));
        let reciprocal = self.reciprocal.load(Relaxed);
        fence(Acquire);
        let region = Region { start: NonNull::new(start)?, length, stride, guard, reciprocal };
        (self.version.load(Relaxed) == version).then_some(region)
    }

    fn claim(&self) -> bool {
        let version = self.version.load(Relaxed);
        version % PHASES == VACANT
            && self.version.compare_exchange(version, version + CLAIMED, Acquire, Relaxed).is_ok()
    }

    fn fill(&self, region: Region) {
        fence(Release);
        self.start.store(region.start.as_ptr(), Relaxed);
        self.length.store(region.length, Relaxed);
        self.stride.store(region.stride, Relaxed);
        self.guard.store(region.guard, Relaxed);
        self.reciprocal.store(region.reciprocal, Relaxed);
        self.version.fetch_add(FILLED - CLAIMED, Release);
    }
}

/// What `tools/fibers.py` reads.
#[repr(C)]
struct DebuggerView {
    tables: [&'static [AtomicPtr<Entry>; LISTS]; 2],
    lists: usize,
    metadata_size: usize,
    stagger: usize,
}

#[used]
static DEBUGGER_VIEW: DebuggerView = DebuggerView {
    tables: [&SMALL.0, &LARGE.0],
    lists: LISTS,
    metadata_size: size_of::<Metadata>(),
    stagger: STAGGER,
};
