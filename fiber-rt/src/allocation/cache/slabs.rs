//! Carves guarded stacks of one size from large mappings, a batch for each system call.

use std::mem;

use super::list::{BATCH, fill};
use crate::allocation::class::Class;
use crate::allocation::headroom;
use crate::allocation::region::{MAX_BYTES, Region};
use crate::allocation::registry::Registration;
use crate::layout::Bounds;
use crate::system::{self, GUARD_SIZE, Pages, StackError, StackErrorKind};

/// The first slab is small, as most threads need few stacks and locked memory is scarce.
const FIRST_COUNT: usize = 4;

/// While this many stacks are taken, a freed stack is not decommitted until a stack of another slab is
/// freed. At the end of a large burst its whole slab is usually unmapped first, which saves the call.
const LARGE_BURST: usize = 1024;

/// One mapping. Each mask has a bit for each of its stacks.
struct Slab {
    region: Region,
    registration: Option<Registration>,
    all: u64,
    free: u64,
    guarded: u64,
    /// Free, but still with their memory.
    dirty: u64,
}

/// The slabs of one class. Giving stacks back does not allocate.
pub(super) struct Slabs {
    class: Class,
    /// A slab keeps its number for as long as it is mapped.
    slabs: Vec<Option<Slab>>,
    /// No slab with a lower number has a free stack.
    first_open: usize,
    /// The one slab that may have dirty stacks.
    last_freed: usize,
    taken: usize,
}

impl Slabs {
    pub(super) fn new(class: Class) -> Self {
        Self { class, slabs: Vec::new(), first_open: 0, last_freed: 0, taken: 0 }
    }

    pub(super) fn has_free_stack(&mut self) -> bool {
        let is_full = |slab: &Option<Slab>| slab.as_ref().is_none_or(|slab| slab.free == 0);
        while self.slabs.get(self.first_open).is_some_and(is_full) {
            self.first_open += 1;
        }
        self.first_open < self.slabs.len()
    }

    /// Passes from one to `max` stacks to `receive`, the highest first, with their slab's number.
    pub(super) fn take(
        &mut self,
        max: usize,
        mut receive: impl FnMut(Bounds, usize),
    ) -> Result<(), StackError> {
        if !self.has_free_stack() {
            self.map()?;
        }
        let number = self.first_open;
        let slab = self.slabs[number].as_mut().expect("an open slab is mapped");
        // The more stacks a thread has, the more it gets in advance.
        let count = (self.taken / 2).clamp(1, max.min(BATCH));
        let chosen = slab.take(count).inspect_err(|_| self.unmap_if_unused(number))?;
        let region =
            self.slabs[number].as_ref().expect("a slab with taken stacks is mapped").region;
        indices(chosen).rev().for_each(|index| receive(region.bounds(index), number));
        self.taken += chosen.count_ones() as usize;
        Ok(())
    }

    /// Gives the stacks' memory back to the system, and each slab that this leaves unused.
    ///
    /// # Safety
    ///
    /// Each item comes from [`take`](Self::take), and is not used again.
    pub(super) unsafe fn put(&mut self, stacks: impl Iterator<Item = (Bounds, usize)>) {
        let mut ranges = Decommits::new();
        for (bounds, number) in stacks {
            if number != self.last_freed {
                self.collect_dirty(&mut ranges);
                self.last_freed = number;
            }
            let slab = self.slabs[number].as_mut().expect("a stack lies in a slab");
            let bit = 1 << slab.region.index_of(bounds.limit.addr().get());
            (slab.free, slab.dirty) = (slab.free | bit, slab.dirty | bit);
            self.first_open = self.first_open.min(number);
            self.taken -= 1;
            if slab.free == slab.all {
                // Pending ranges may lie in this slab, whose addresses are about to be reused.
                ranges.flush();
                self.unmap_if_unused(number);
            }
        }
        if self.taken < LARGE_BURST {
            self.collect_dirty(&mut ranges);
        }
    }

    /// Gives back the memory that [`put`](Self::put) has left for later.
    pub(super) fn decommit_dirty(&mut self) {
        self.collect_dirty(&mut Decommits::new());
    }

    fn collect_dirty(&mut self, ranges: &mut Decommits) {
        if let Some(Some(slab)) = self.slabs.get_mut(self.last_freed) {
            for index in indices(mem::take(&mut slab.dirty)) {
                // SAFETY: the stack is free, and stays so and mapped while the caller has `ranges`.
                unsafe { ranges.push(slab.body(index)) };
            }
        }
    }

    /// Adds a slab, and makes it the first open one.
    fn map(&mut self) -> Result<(), StackError> {
        // The extra page holds the stagger, the metadata and a small closure. It also makes the
        // stride an odd number of pages, which spreads the stacks' tops over the sets of the TLB.
        let page = system::page_size();
        let guard = GUARD_SIZE.next_multiple_of(page);
        let stride = guard + self.class.size().max(page) + page;
        let max = (MAX_BYTES / stride).clamp(1, u64::BITS as usize);
        let wanted = self.taken.max(FIRST_COUNT).min(max);
        self.slabs.try_reserve(1).map_err(|_| StackErrorKind::Memory)?;
        let reserve = |length| headroom::admit_bytes(length).and_then(|()| system::reserve(length));
        let (start, count) = match reserve(stride * wanted) {
            Ok(start) => (start, wanted),
            Err(error) if wanted == 1 => return Err(error),
            Err(_) => {
                if self.taken > 0 {
                    headroom::admit_last_stack(stride)?;
                }
                (reserve(stride)?, 1)
            }
        };
        let region = Region::new(start, count, stride, guard);
        headroom::record_mapped(region.length, 0);
        let (registration, all) = (Some(Registration::of_slab(region)), u64::MAX >> (64 - count));
        let slab = Some(Slab { region, registration, all, free: all, guarded: 0, dirty: 0 });
        self.first_open = self.slabs.iter().position(Option::is_none).unwrap_or(self.slabs.len());
        match self.slabs.get_mut(self.first_open) {
            Some(vacancy) => *vacancy = slab,
            None => self.slabs.push(slab),
        }
        Ok(())
    }

    fn unmap_if_unused(&mut self, number: usize) {
        let Some(Some(slab)) = self.slabs.get_mut(number) else { return };
        if slab.free != slab.all {
            return;
        }
        // Deregister first, as another thread may map these addresses at once.
        slab.registration = None;
        // SAFETY: this is the whole mapping, and none of its stacks is taken.
        if !unsafe { system::unmap(Pages { start: slab.region.start, length: slab.region.length }) }
        {
            // Splitting a mapping fails when the process has too many. The slab can still serve.
            slab.registration = Some(Registration::of_slab(slab.region));
            return;
        }
        headroom::record_unmapped(slab.region.length, slab.guarded.count_ones() as usize);
        self.slabs[number] = None;
        while self.slabs.pop_if(|slab| slab.is_none()).is_some() {}
        self.first_open = self.first_open.min(self.slabs.len());
        if self.slabs.is_empty() {
            self.slabs = Vec::new();
        }
    }
}

impl Slab {
    fn body(&self, index: usize) -> Pages {
        let Region { stride, guard, .. } = self.region;
        Pages { start: self.region.bounds(index).limit, length: stride - guard }
    }

    /// Makes up to `count` of the lowest free stacks usable, and returns their mask.
    fn take(&mut self, count: usize) -> Result<u64, StackError> {
        let chosen = indices(self.free).take(count).fold(0, |mask, index| mask | 1 << index);
        let unguarded = chosen & !self.guarded;
        headroom::admit_guards(unguarded.count_ones() as usize)?;
        let guard =
            |index| Pages { start: self.region.bounds(index).guard, length: self.region.guard };
        let mut ranges = [Pages::NONE; BATCH];
        // SAFETY: all ranges are whole pages of this slab, and belong to free stacks.
        unsafe {
            let count = fill(&mut ranges, indices(unguarded).map(guard));
            system::guard(&ranges[..count])?;
            let count = fill(&mut ranges, indices(chosen).map(|index| self.body(index)));
            system::commit(&ranges[..count]).inspect_err(|_| system::decommit(&ranges[..count]))?;
        }
        headroom::record_mapped(0, unguarded.count_ones() as usize);
        self.guarded |= chosen;
        self.free &= !chosen;
        self.dirty &= !chosen;
        Ok(chosen)
    }
}

/// Ranges that are decommitted together, at the latest when this is dropped.
struct Decommits {
    ranges: [Pages; BATCH],
    count: usize,
}

impl Decommits {
    fn new() -> Self {
        Self { ranges: [Pages::NONE; BATCH], count: 0 }
    }

    /// # Safety
    ///
    /// The range lies in a slab, and stays unused and mapped until the next flush.
    unsafe fn push(&mut self, range: Pages) {
        if self.count == BATCH {
            self.flush();
        }
        self.ranges[self.count] = range;
        self.count += 1;
    }

    fn flush(&mut self) {
        // SAFETY: the callers of `push` vouched for these.
        unsafe { system::decommit(&self.ranges[..mem::take(&mut self.count)]) }
    }
}

impl Drop for Decommits {
    fn drop(&mut self) {
        self.flush();
    }
}

fn indices(mask: u64) -> impl DoubleEndedIterator<Item = usize> {
    let set = mask.trailing_zeros()..u64::BITS - mask.leading_zeros();
    set.map(|index| index as usize).filter(move |index| mask >> index & 1 != 0)
}
