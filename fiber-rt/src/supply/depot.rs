//! The default allocator behind the caches: a depot for each thread, with its slabs and reserves.
//!
//! A stack always returns to the depot that it came from, whichever thread ends it. A depot has a
//! lock of its own, taken once for a batch of stacks. Depots are never freed: a later thread takes
//! one over, along with what is still mapped.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::{Duration, Instant};
use std::{iter, ptr};

use super::chain::Chain;
use super::class::Class;
use super::record::{Record, Source};
use super::registry::push_front;
use super::reserve::{KEEP, Reserve};
use super::slabs::Slabs;
use crate::system::{self, Pages, StackError};

/// How many stale chains go back whenever a depot has to deal with a batch anyway.
const STALE_IN_PASSING: usize = 2;

static DEPOTS: AtomicPtr<Depot> = AtomicPtr::new(ptr::null_mut());

#[repr(align(128))]
pub(super) struct Depot {
    /// By class, up to the largest that was asked for.
    bins: Mutex<Vec<Bin>>,
    has_thread: AtomicBool,
    /// This is a child of `fork`, and a thread that it lacks holds the lock.
    lost: AtomicBool,
    created: Instant,
    next: AtomicPtr<Depot>,
}

struct Bin {
    slabs: Slabs,
    reserve: Reserve,
}

/// Where a stack of the default allocator belongs.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    depot: &'static Depot,
    slab: u32,
    class: Class,
}

impl Depot {
    /// A depot that no other thread has, until [`leave`](Self::leave).
    pub(super) fn claim() -> &'static Self {
        let free =
            Self::all().find(|depot| !depot.is_lost() && !depot.has_thread.swap(true, Relaxed));
        free.unwrap_or_else(|| {
            let depot: &Self = Box::leak(Box::new(Self {
                bins: Mutex::default(),
                has_thread: AtomicBool::new(true),
                lost: AtomicBool::new(false),
                created: Instant::now(),
                next: AtomicPtr::default(),
            }));
            push_front(&DEPOTS, depot, &depot.next);
            depot
        })
    }

    pub(super) fn leave(&self) {
        self.has_thread.store(false, Relaxed);
    }

    pub(super) fn all() -> impl Iterator<Item = &'static Self> {
        // SAFETY: depots are never freed, and `claim` published this one or one before it.
        let follow = |link: &AtomicPtr<Self>| unsafe { link.load(Acquire).as_ref() };
        iter::successors(follow(&DEPOTS), move |depot| follow(&depot.next))
    }

    pub(super) fn is_lost(&self) -> bool {
        self.lost.load(Relaxed)
    }

    #[inline(never)]
    fn lock(&self) -> Option<MutexGuard<'_, Vec<Bin>>> {
        (!self.is_lost()).then(|| self.bins.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Counts the periods after each of which a stack that stays gives back its deep pages.
    fn period(&self, now: Instant) -> u16 {
        ((now - self.created).as_secs() / KEEP.as_secs()) as u16
    }

    /// Idle stacks if there are any, or else from one to `most` new ones, all for `shelf`. The depot
    /// must not be lost.
    pub(super) fn take(
        &'static self,
        class: Class,
        shelf: Class,
        most: usize,
    ) -> Result<Chain, StackError> {
        let (mut bins, now) = (self.lock().expect("the depot is not lost"), Instant::now());
        for missing in Class::all().take(class.index() + 1).skip(bins.len()) {
            bins.push(Bin { slabs: Slabs::new(missing), reserve: Reserve::new(now) });
        }
        let cached = shelf == class;
        if cached && let Some(idle) = bins[class.index()].reserve.take(now) {
            return Ok(idle);
        }
        release_older(&mut bins, KEEP, now, STALE_IN_PASSING);
        let bin = &mut bins[class.index()];
        let chain = self.carve(bin, class, shelf, most, now)?;
        if cached {
            bin.reserve.note_miss(chain.len(), now);
        }
        Ok(chain)
    }

    /// One stack, if a slab that is mapped already has it.
    pub(super) fn take_spare(&'static self, class: Class, shelf: Class) -> Option<Chain> {
        let mut bins = self.lock()?;
        let bin = bins.get_mut(class.index())?;
        bin.slabs.has_free_stack().then(|| self.carve(bin, class, shelf, 1, Instant::now()).ok())?
    }

    #[inline(never)]
    fn carve(
        &'static self,
        bin: &mut Bin,
        class: Class,
        shelf: Class,
        most: usize,
        now: Instant,
    ) -> Result<Chain, StackError> {
        let (chain, period) = (Chain::new(), self.period(now));
        bin.slabs.take(most, |bounds, slab| {
            let source = Source::Depot(Origin { depot: self, slab: slab as u32, class });
            // SAFETY: the slab has just marked this stack as ours.
            let stack = unsafe { Record::install(bounds, shelf, source) };
            stack.record().swept.set(period);
            chain.push(stack);
        })?;
        Ok(chain)
    }

    /// Gives back up to `most` stale chains, and returns how many.
    pub(super) fn release_stale(&self, now: Instant, most: usize) -> usize {
        self.lock().map_or(0, |mut bins| release_older(&mut bins, KEEP, now, most))
    }

    /// Gives back all idle stacks, and forgets the bursts that there were.
    pub(super) fn release_all(&self) {
        if let Some(mut bins) = self.lock() {
            let now = Instant::now();
            release_older(&mut bins, Duration::ZERO, now, usize::MAX);
            for bin in bins.iter_mut() {
                bin.reserve = Reserve::new(now);
                bin.slabs.finish_putting();
            }
        }
    }

    pub(super) fn has_active_reserve(&self, now: Instant) -> bool {
        self.lock().is_some_and(|bins| bins.iter().any(|bin| bin.reserve.is_active(now)))
    }
}

/// Returns stacks of one class to their depots, which keep those that they have room for.
pub(super) fn put(stacks: Chain) {
    for_each_depot(stacks, |origin, bins, chain| {
        let now = Instant::now();
        let bin = &mut bins[origin.class.index()];
        if bin.reserve.admits(chain.len(), now) {
            let period = origin.depot.period(now);
            chain.discard_deep_pages(|record| record.swept.replace(period) != period);
            bin.reserve.put(chain, now);
        } else {
            bin.release(chain);
        }
        release_older(bins, KEEP, now, STALE_IN_PASSING);
    });
}

/// Gives the memory of stacks of one class back to the system.
pub(super) fn release(stacks: Chain) {
    for_each_depot(stacks, |origin, bins, chain| bins[origin.class.index()].release(chain));
}

#[inline(never)]
fn for_each_depot(stacks: Chain, receive: fn(Origin, &mut [Bin], Chain)) {
    while let Some(origin) = stacks.look_at_top(origin_of) {
        let chain = stacks.split_while(|record| ptr::eq(origin_of(record).depot, origin.depot));
        if let Some(mut bins) = origin.depot.lock() {
            receive(origin, &mut bins, chain);
            continue;
        }
        // The addresses are lost with the depot, but the memory need not be.
        while let Some(stack) = chain.pop() {
            let (bounds, _) = Record::retire(stack);
            let end = bounds.header.addr().get().next_multiple_of(system::page_size());
            // SAFETY: these are the stack's own pages, which nothing uses again.
            unsafe { system::decommit(Pages::within(bounds.limit, end).as_slice()) };
        }
    }
}

fn origin_of(record: &Record) -> Origin {
    match record.source {
        Source::Depot(origin) => origin,
        Source::Lease(_) => unreachable!("a leased stack is never in a chain"),
    }
}

#[inline(never)]
fn release_older(bins: &mut [Bin], age: Duration, now: Instant, most: usize) -> usize {
    let mut count = 0;
    for bin in bins {
        while count < most
            && let Some(chain) = bin.reserve.take_older_than(age, now)
        {
            bin.release(chain);
            count += 1;
        }
    }
    count
}

impl Bin {
    /// The chain's stacks must come from this bin.
    #[inline(never)]
    fn release(&mut self, chain: Chain) {
        let retired = iter::from_fn(|| chain.pop()).map(|stack| {
            let slab = origin_of(stack.record()).slab as usize;
            (Record::retire(stack).0, slab)
        });
        // SAFETY: the chain owned the stacks, and the callers in this file find their bin by them.
        unsafe { self.slabs.put(retired) }
    }
}

/// Runs in a child of `fork`, whose only thread is outside this file.
pub(super) extern "C" fn after_fork() {
    for depot in Depot::all() {
        if matches!(depot.bins.try_lock(), Err(TryLockError::WouldBlock)) {
            depot.lost.store(true, Relaxed);
        }
    }
}
