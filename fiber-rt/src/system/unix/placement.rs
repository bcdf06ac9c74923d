//! Maps stacks at random addresses below those of all threads.
//!
//! Libraries such as stacker take the distance from the stack pointer down to the thread's limit
//! for the room that is left. On a fiber above that limit they overflow; on one below, they grow.

use std::ffi::c_int;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::system::{Pages, page_size};

/// Linux puts threads' stacks beside its other mappings, and leaves far more room below them than
/// they will ever grow into. A 32-bit address space has none to spare.
const HAS_ROOM_BELOW: bool =
    cfg!(all(any(target_os = "linux", target_os = "android"), target_pointer_width = "64"));

/// How many addresses in the zone are tried, before the system may choose one.
const ATTEMPTS: usize = 3;

/// The most holes that are remembered.
const MAX_HOLES: usize = 512;

/// Where the mappings end. Adjacent ones share page tables, and count as one.
static END: AtomicUsize = AtomicUsize::new(0);

/// Unmapped ranges, in order. Unless they were filled again, stacks that live long would end up far
/// apart, each with a mapping and page tables of its own. They are only hints, so nobody waits for
/// this lock.
static HOLES: Mutex<Vec<Range<usize>>> = Mutex::new(Vec::new());

pub(super) fn map(length: usize) -> io::Result<NonNull<u8>> {
    if let Some(zone) = zone().filter(|zone| length < zone.len() / 4) {
        let mut hole = take_hole(length);
        for _ in 0..ATTEMPTS {
            let in_hole = hole.is_some();
            let mut wanted = hole.take().unwrap_or_else(|| END.fetch_add(length, Relaxed));
            if !zone.contains(&wanted) {
                wanted = random_page(&zone);
                END.store(wanted + length, Relaxed);
            }
            let start =
                map_near(wanted, length).inspect_err(|_| add_hole(wanted..wanted + length))?;
            // SAFETY: the mapping is new, and nothing knows of it.
            if zone.contains(&start.addr().get()) || !unsafe { unmap(Pages { start, length }) } {
                return Ok(start);
            }
            if !in_hole {
                END.store(0, Relaxed);
            }
        }
    }
    map_near(0, length)
}

/// Returns whether the mapping is gone.
///
/// # Safety
///
/// The range is all of one [`map`], and not in use.
pub(super) unsafe fn unmap(Pages { start, length }: Pages) -> bool {
    // SAFETY: as the caller promises.
    let gone = unsafe { libc::munmap(start.as_ptr().cast(), length) } == 0;
    let start = start.addr().get();
    if gone && zone().is_some_and(|zone| zone.contains(&start)) {
        add_hole(start..start + length);
    }
    gone
}

fn take_hole(length: usize) -> Option<usize> {
    let mut holes = HOLES.try_lock().ok()?;
    let index = holes.iter().position(|hole| hole.len() >= length)?;
    let start = holes[index].start;
    holes[index].start += length;
    if holes[index].is_empty() {
        holes.remove(index);
    }
    Some(start)
}

fn add_hole(mut new: Range<usize>) {
    let Ok(mut holes) = HOLES.try_lock() else { return };
    let index = holes.partition_point(|hole| hole.end < new.start);
    while holes.get(index).is_some_and(|hole| hole.start <= new.end) {
        let touching = holes.remove(index);
        new = new.start.min(touching.start)..new.end.max(touching.end);
    }
    if holes.len() < MAX_HOLES && holes.try_reserve(1).is_ok() {
        holes.insert(index, new);
    }
}

/// From an eighth to a half of where the system maps by itself: clear of the program and its heap.
fn zone() -> Option<Range<usize>> {
    /// Below this, Valgrind or an emulator is choosing the addresses, from the bottom up.
    const MIN_USUAL: u64 = 1 << 36;
    static USUAL: AtomicUsize = AtomicUsize::new(0);

    if HAS_ROOM_BELOW && USUAL.load(Relaxed) == 0 {
        let probe = map_near(0, page_size()).ok()?;
        // SAFETY: the mapping is new, and nothing knows of it.
        unsafe { libc::munmap(probe.as_ptr().cast(), page_size()) };
        USUAL.store(probe.addr().get(), Relaxed);
    }
    let usual = USUAL.load(Relaxed);
    (usual as u64 >= MIN_USUAL).then_some(usual / 8..usual / 2)
}

/// One in the lower half of the zone, which leaves room for what follows it.
fn random_page(zone: &Range<usize>) -> usize {
    let offset = RandomState::new().hash_one(()) as usize % (zone.len() / 2);
    (zone.start + offset).next_multiple_of(page_size())
}

/// Replaces the pages with untouched ones.
///
/// # Safety
///
/// The range lies in one [`map`], and is not in use.
pub(super) unsafe fn remap(Pages { start, length }: Pages) -> io::Result<()> {
    // SAFETY: as the caller promises.
    unsafe { map_anonymous(start.as_ptr(), length, libc::MAP_FIXED) }.map(drop)
}

fn map_near(address: usize, length: usize) -> io::Result<NonNull<u8>> {
    // SAFETY: without `MAP_FIXED`, a new mapping affects no other memory.
    unsafe { map_anonymous(ptr::without_provenance_mut(address), length, 0) }
}

/// # Safety
///
/// With `MAP_FIXED` among the flags, nothing needs what is mapped at `place`.
unsafe fn map_anonymous(place: *mut u8, length: usize, flags: c_int) -> io::Result<NonNull<u8>> {
    let flags = flags | libc::MAP_PRIVATE | libc::MAP_ANON | super::os::MAP_FLAGS;
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: as the caller promises.
    let start = unsafe { libc::mmap(place.cast(), length, access, flags, -1, 0) };
    NonNull::new(start.cast())
        .filter(|_| start != libc::MAP_FAILED)
        .ok_or_else(io::Error::last_os_error)
}
