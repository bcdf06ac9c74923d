//! Arenas: each thread has one, with slabs and a burst cache for each size class.
//!
//! A stack always returns to the arena that it came from, whichever thread ends it. An arena has a
//! lock of its own, taken once for a batch of stacks. Arenas are never freed: a later thread takes
//! one over, along with what is still mapped.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::{iter, mem, ptr};

use super::burst::BurstCache;
use super::list::StackList;
use super::period::Period;
use super::slabs::Slabs;
use crate::allocation::class::Class;
use crate::allocation::metadata::{Metadata, Owner};
use crate::allocation::registry::push_front;
use crate::system::{self, Pages, StackError};

/// How many stale batches an arena releases whenever it handles a batch anyway. So they go back
/// even if nothing calls `trim_stale`. It is more than one so that the cache can shrink.
const STALE_BATCHES_PER_VISIT: usize = 2;

thread_local! {
    static CURRENT: Cell<Option<&'static Arena>> = const { Cell::new(None) };
}

static ARENAS: AtomicPtr<Arena> = AtomicPtr::new(ptr::null_mut());

#[repr(align(128))]
pub(in crate::allocation) struct Arena {
    /// By class, up to the largest that was asked for.
    bins: Mutex<Vec<Bin>>,
    has_thread: AtomicBool,
    /// Set in a child of `fork` if another thread of the parent held the lock, which nobody can
    /// release now.
    lost: AtomicBool,
    next: AtomicPtr<Arena>,
}

struct Bin {
    slabs: Slabs,
    burst: BurstCache,
}

/// Where a stack of the default allocator belongs.
#[derive(Clone, Copy)]
pub(in crate::allocation) struct Origin {
    arena: &'static Arena,
    slab: u32,
    class: Class,
}

impl Arena {
    /// The arena from which this thread takes its stacks. It is not lost.
    pub(super) fn current() -> &'static Self {
        CURRENT.get().filter(|arena| !arena.is_lost()).unwrap_or_else(|| {
            let arena = Self::claim();
            CURRENT.set(Some(arena));
            arena
        })
    }

    /// `None` on a thread that has never used a fiber.
    pub(super) fn try_current() -> Option<&'static Self> {
        CURRENT.get()
    }

    /// An arena that no other thread has, until [`leave`](Self::leave).
    fn claim() -> &'static Self {
        let free =
            Self::all().find(|arena| !arena.is_lost() && !arena.has_thread.swap(true, Relaxed));
        free.unwrap_or_else(|| {
            let arena: &Self = Box::leak(Box::new(Self {
                bins: Mutex::default(),
                has_thread: AtomicBool::new(true),
                lost: AtomicBool::new(false),
                next: AtomicPtr::default(),
            }));
            push_front(&ARENAS, arena, &arena.next);
            arena
        })
    }

    pub(super) fn leave(&self) {
        self.has_thread.store(false, Relaxed);
    }

    pub(super) fn all() -> impl Iterator<Item = &'static Self> {
        // SAFETY: arenas are never freed, and `claim` published this one or one before it.
        let follow = |link: &AtomicPtr<Self>| unsafe { link.load(Acquire).as_ref() };
        iter::successors(follow(&ARENAS), move |arena| follow(&arena.next))
    }

    fn is_lost(&self) -> bool {
        self.lost.load(Relaxed)
    }

    #[inline(never)]
    fn lock(&self) -> Option<MutexGuard<'_, Vec<Bin>>> {
        (!self.is_lost()).then(|| self.bins.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// A batch of idle stacks if there is one, or else from one to `max` new stacks. `free_list` is
    /// `class`, or [`Class::UNCACHED`] for stacks that no cache may keep. The arena must not be lost.
    pub(super) fn take(
        &'static self,
        class: Class,
        free_list: Class,
        max: usize,
    ) -> Result<StackList, StackError> {
        let (mut bins, now) = (self.lock().expect("the arena is not lost"), Period::now());
        for missing in Class::all().take(class.index() + 1).skip(bins.len()) {
            bins.push(Bin { slabs: Slabs::new(missing), burst: BurstCache::new() });
        }
        let cached = free_list == class;
        if cached && let Some(idle) = bins[class.index()].burst.take(now) {
            return Ok(idle);
        }
        release_stale(&mut bins, now, STALE_BATCHES_PER_VISIT);
        let bin = &mut bins[class.index()];
        let batch = self.carve(bin, class, free_list, max, now)?;
        if cached {
            bin.burst.record_miss(batch.len(), now);
        }
        Ok(batch)
    }

    /// One stack, if that takes no new mapping.
    pub(super) fn take_spare(&'static self, class: Class, free_list: Class) -> Option<StackList> {
        let mut bins = self.lock()?;
        let bin = bins.get_mut(class.index())?;
        bin.slabs
            .has_free_stack()
            .then(|| self.carve(bin, class, free_list, 1, Period::now()).ok())?
    }

    #[inline(never)]
    fn carve(
        &'static self,
        bin: &mut Bin,
        class: Class,
        free_list: Class,
        max: usize,
        now: Period,
    ) -> Result<StackList, StackError> {
        let batch = StackList::new();
        bin.slabs.take(max, |bounds, slab| {
            let owner = Owner::Arena(Origin { arena: self, slab: slab as u32, class });
            // SAFETY: the slab has just marked this stack as ours.
            let stack = unsafe { Metadata::install(bounds, free_list, owner) };
            stack.metadata().shrunk_in.set(now);
            batch.push(stack);
        })?;
        Ok(batch)
    }

    /// Releases up to `max` stale batches, and returns how many.
    pub(super) fn release_stale(&self, now: Period, max: usize) -> usize {
        self.lock().map_or(0, |mut bins| release_stale(&mut bins, now, max))
    }

    /// Releases all idle stacks, and forgets earlier bursts.
    pub(super) fn release_all(&self) {
        let Some(mut bins) = self.lock() else { return };
        for bin in bins.iter_mut() {
            let burst = mem::replace(&mut bin.burst, BurstCache::new());
            burst.into_batches().for_each(|batch| bin.release(batch));
            bin.slabs.decommit_dirty();
        }
    }

    /// Whether it holds idle stacks, or would keep some that another thread returns.
    pub(super) fn is_caching(&self, now: Period) -> bool {
        self.lock().is_some_and(|bins| bins.iter().any(|bin| bin.burst.is_active(now)))
    }
}

/// Returns stacks of one class to their arenas, which keep as many as their burst caches admit.
pub(super) fn put(stacks: StackList) {
    for_each_arena(stacks, |origin, bins, batch| {
        let now = Period::now();
        let bin = &mut bins[origin.class.index()];
        if bin.burst.admits(batch.len(), now) {
            // A stack that is in constant use never goes stale, so it is shrunk once in each period.
            batch.discard_deep_pages(|metadata| metadata.shrunk_in.replace(now) != now);
            bin.burst.put(batch, now);
        } else {
            bin.release(batch);
        }
        release_stale(bins, now, STALE_BATCHES_PER_VISIT);
    });
}

/// Gives the memory of stacks of one class back to the system.
pub(super) fn release(stacks: StackList) {
    for_each_arena(stacks, |origin, bins, batch| bins[origin.class.index()].release(batch));
}

#[inline(never)]
fn for_each_arena(stacks: StackList, receive: fn(Origin, &mut [Bin], StackList)) {
    while let Some(origin) = stacks.peek(origin_of) {
        let batch = stacks.split_while(|metadata| ptr::eq(origin_of(metadata).arena, origin.arena));
        if let Some(mut bins) = origin.arena.lock() {
            receive(origin, &mut bins, batch);
            continue;
        }
        // The addresses are lost with the arena, but the memory need not be.
        while let Some(stack) = batch.pop() {
            let (bounds, _) = Metadata::retire(stack);
            let end = bounds.header.addr().get().next_multiple_of(system::page_size());
            // SAFETY: these are the stack's own pages, which nothing uses again.
            unsafe { system::decommit(Pages::within(bounds.limit, end).as_slice()) };
        }
    }
}

fn origin_of(metadata: &Metadata) -> Origin {
    match metadata.owner {
        Owner::Arena(origin) => origin,
        Owner::Custom(_) => unreachable!("a stack from a custom allocator is never in a list"),
    }
}

#[inline(never)]
fn release_stale(bins: &mut [Bin], now: Period, max: usize) -> usize {
    let mut count = 0;
    for bin in bins {
        while count < max
            && let Some(batch) = bin.burst.take_stale(now)
        {
            bin.release(batch);
            count += 1;
        }
    }
    count
}

impl Bin {
    /// The batch's stacks must come from this bin.
    #[inline(never)]
    fn release(&mut self, batch: StackList) {
        let retired = iter::from_fn(|| batch.pop()).map(|stack| {
            let slab = origin_of(stack.metadata()).slab as usize;
            (Metadata::retire(stack).0, slab)
        });
        // SAFETY: the batch owned the stacks, and the callers in this file find their bin by them.
        unsafe { self.slabs.put(retired) }
    }
}

/// Runs in a child of `fork`. Its one thread holds no arena's lock, so a locked arena is lost.
pub(in crate::allocation) extern "C" fn after_fork() {
    for arena in Arena::all() {
        if matches!(arena.bins.try_lock(), Err(TryLockError::WouldBlock)) {
            arena.lost.store(true, Relaxed);
        }
    }
}
