//! Linux: what stacks cost, both kinds of guard, and the limits that the system sets.
//!
//! qemu-user imitates none of this, so the tests that measure are skipped there.

use std::hint::black_box;
use std::{fs, iter, thread};

use fiber_context::stack::{ProtectedFixedSize, StackError, StackErrorKind};
use fiber_context::{Builder, Generator};
use fiber_test_support::{c, expect_abort, isolated};

use crate::overflow::{OVERFLOWED, on_fiber, recurse};

fn figure(file: &str, field: &str) -> u64 {
    let text = fs::read_to_string(file).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap()
}

pub(crate) fn kib(field: &str) -> usize {
    figure("/proc/self/status", field).try_into().unwrap()
}

fn mappings() -> usize {
    fs::read_to_string("/proc/self/maps").unwrap().lines().count()
}

/// A suspended generator that has used `N` bytes of its stack.
fn idle<const N: usize>() -> Result<Generator<()>, StackError> {
    let mut generator = Builder::new().generator(|y| {
        black_box(&mut [1_u8; N]);
        let _ = y.try_suspend(());
    })?;
    generator.next();
    Ok(generator)
}

pub(crate) fn burst<const N: usize>(count: usize) -> Vec<Generator<()>> {
    (0..count).map(|_| idle::<N>().unwrap()).collect()
}

/// Makes fibers until that fails, then checks that the rest of the program has room to go on, and
/// that freeing and allocating still work. Each allocator must meet the same limit.
fn exhaust(at_most: usize) -> StackError {
    exhaust_and(at_most, use_heap_and_threads)
}

fn exhaust_and(at_most: usize, at_the_limit: fn()) -> StackError {
    let builders = [Builder::new, || Builder::new().allocator(ProtectedFixedSize::new())];
    let [first, second] = builders.map(|builder| {
        let make = || builder().generator::<(), _>(|_| {});
        let mut fibers = Vec::with_capacity(at_most);
        let error =
            (0..at_most).find_map(|_| make().map(|fiber| fibers.push(fiber)).err()).unwrap();
        assert_refusals_are_cheap(|| make().is_err());
        at_the_limit();
        let made = fibers.len();
        assert!(made > 200);
        fibers.clear();
        fibers.extend((0..made / 2).map(|_| make().unwrap()));
        error
    });
    assert_eq!(first.kind(), second.kind());
    first
}

/// A refusal may read a short line for each of two limits, for each of three sizes that it tries. It
/// must seldom read the list of mappings, which can take milliseconds.
fn assert_refusals_are_cheap(is_refused: impl Fn() -> bool) {
    const REFUSALS: u64 = 1000;
    let [short_line, list] =
        ["/proc/self/statm", "/proc/self/maps"].map(|file| fs::read(file).unwrap().len() as u64);
    let bytes_read = || figure("/proc/self/io", "rchar");
    let before = bytes_read();
    assert!((0..REFUSALS).all(|_| is_refused()));
    let during = bytes_read() - before;
    assert!(
        during < REFUSALS * (6 * short_line + list / 10),
        "{during} bytes, of a list of {list}"
    );
}

fn use_heap_and_threads() {
    let _blocks: Vec<_> = iter::repeat_with(|| black_box(vec![1_u8; 1 << 20])).take(4).collect();
    // A thread keeps its stack until it is joined.
    let spawn = || thread::Builder::new().stack_size(128 * 1024).spawn(|| ()).unwrap();
    let threads: Vec<_> = iter::repeat_with(spawn).take(8).collect();
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}

pub(crate) fn limit(resource: i64, kib: usize) {
    let limit = libc::rlimit { rlim_cur: (kib * 1024) as _, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: the pointer is valid.
    assert_eq!(unsafe { libc::setrlimit(resource as _, &limit) }, 0);
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn running_out_of_address_space_names_the_limit() {
    isolated(|| {
        limit(libc::RLIMIT_AS.into(), kib("VmSize") + 500_000);
        let error = exhaust(10_000);
        assert!(
            error.kind() == StackErrorKind::AddressSpace && error.to_string().contains("RLIMIT_AS")
        );
    });
}

/// Another thread may allocate at any moment, and would abort.
#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn the_room_that_stacks_leave_is_never_taken_even_briefly() {
    isolated(|| {
        let start = kib("VmSize");
        for most in (500_000..520_000).step_by(4000).map(|room| start + room) {
            limit(libc::RLIMIT_AS.into(), most);
            exhaust_and(10_000, || ());
            assert!(most - kib("VmPeak") > 20_000);
        }
    });
}

#[test]
#[cfg(target_pointer_width = "32")]
#[cfg_attr(target_arch = "arm", ignore = "qemu searches every page before it refuses a mapping")]
fn stacks_do_not_fill_a_32_bit_address_space() {
    isolated(|| {
        assert_eq!(exhaust(20_000).kind(), StackErrorKind::AddressSpace);
        assert!((4 << 20) - kib("VmPeak") > 100_000);
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn a_fiber_fits_where_a_slab_does_not() {
    isolated(|| {
        limit(libc::RLIMIT_AS.into(), kib("VmSize") + 700);
        drop(idle::<0>().unwrap());
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn a_few_stacks_under_a_tight_limit_leave_room_for_the_heap() {
    isolated(|| {
        let mut fibers = Vec::with_capacity(100);
        let start = kib("VmSize");
        // One of these limits lies just above a whole number of stacks.
        for max in (2000..2300).step_by(50).map(|room| start + room) {
            limit(libc::RLIMIT_AS.into(), max);
            fibers.extend(iter::from_fn(|| idle::<0>().ok()));
            assert!(fibers.len() > 1 && max - kib("VmSize") >= 250);
            fibers.clear();
            fiber_context::stack::trim();
        }
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn at_the_limit_a_thread_gets_the_stacks_that_another_has_freed() {
    isolated(|| {
        let turn = std::sync::Barrier::new(2);
        thread::scope(|s| {
            let other = s.spawn(|| {
                let (_first, mut fibers) = (idle::<0>().unwrap(), Vec::with_capacity(100));
                turn.wait();
                turn.wait();
                fibers.extend(iter::from_fn(|| idle::<0>().ok()).take(100));
                fibers.len()
            });
            turn.wait();
            // Every slab keeps some stacks in use, so none can be unmapped.
            let _kept: Vec<_> = burst::<0>(1000).into_iter().step_by(2).collect();
            limit(libc::RLIMIT_AS.into(), kib("VmSize") + 2000);
            turn.wait();
            assert_eq!(other.join().unwrap(), 100);
        });
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn the_addresses_of_an_unmapped_stack_are_used_again() {
    isolated(|| {
        let location = || {
            let builder = Builder::new().allocator(ProtectedFixedSize::new());
            builder.generator::<(), _>(|_| {}).unwrap().stack_location()
        };
        assert_eq!(location(), location());
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn a_guarded_fiber_takes_little_locked_memory() {
    expect_abort(OVERFLOWED, || {
        // SAFETY: locking changes no contents.
        assert_eq!(unsafe { libc::mlockall(libc::MCL_FUTURE) }, 0);
        let _neighbour = idle::<0>().unwrap();
        assert!((256..2048).contains(&kib("VmLck")));
        on_fiber(Builder::new(), recurse);
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn running_out_of_memory_names_the_limit() {
    isolated(|| {
        limit(libc::RLIMIT_DATA.into(), kib("VmData") + 500_000);
        let error = exhaust(10_000);
        assert!(
            error.kind() == StackErrorKind::Memory && error.to_string().contains("RLIMIT_DATA")
        );
    });
}

/// Uses up all mappings but about `count`, however high the limit is, and has guards need them.
fn leave_mappings(count: usize) {
    assert_eq!(c::fake_guard_advice(libc::EINVAL), 1);
    let most = figure("/proc/sys/vm/max_map_count", "") as usize;
    for index in mappings()..most.saturating_sub(count) {
        let protection = [libc::PROT_NONE, libc::PROT_READ][index % 2];
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
        // SAFETY: a new anonymous mapping affects no other memory.
        unsafe { libc::mmap(std::ptr::null_mut(), 1, protection, flags, -1, 0) };
    }
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn running_out_of_mappings_names_the_limit() {
    isolated(|| {
        leave_mappings(4000);
        let error = exhaust_and(10_000, || ());
        assert!(
            error.kind() == StackErrorKind::Mappings
                && error.to_string().contains("vm.max_map_count")
        );
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn many_guards_leave_mappings_for_the_rest_of_the_program() {
    isolated(|| {
        // The second burst has less room than the first.
        for count in [38_000, 36_000] {
            leave_mappings(count);
            assert_eq!(exhaust(20_000).kind(), StackErrorKind::Mappings);
        }
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn stacks_are_guarded_where_the_advice_is_refused_or_only_claims_to_work() {
    fn overflow_with(error: i32) {
        assert_eq!(c::fake_guard_advice(error), 1);
        let before = mappings();
        let _neighbours = burst::<0>(100);
        assert!(mappings() >= before + 190);
        on_fiber(Builder::new(), recurse);
    }
    expect_abort(OVERFLOWED, || overflow_with(libc::EINVAL));
    expect_abort(OVERFLOWED, || overflow_with(0));
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn guards_take_mappings_only_before_linux_6_13() {
    isolated(|| {
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
        let version: Vec<u32> =
            release.split(['.', '-']).take(2).map(|part| part.parse().unwrap()).collect();
        let before = mappings();
        let _fibers = burst::<0>(5000);
        assert!(mappings() - before < if version >= vec![6, 13] { 200 } else { 10_200 });
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn an_idle_fiber_costs_about_a_page_and_huge_pages_are_declined() {
    isolated(|| {
        let before = kib("RssAnon");
        let _fibers = burst::<0>(2000);
        // SAFETY: `sysconf` has no preconditions.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize / 1024;
        // Unoptimised frames often reach into a second page.
        let pages = if cfg!(debug_assertions) { 4000 } else { 2100 };
        assert!(kib("RssAnon") - before <= pages * page);

        // This flag overrides the system's setting, `always` included.
        let address: usize = Generator::new(|y| y.suspend(black_box(&raw const y).addr())).sum();
        let holds_it = |line: &&str| {
            let bound = |text| usize::from_str_radix(text, 16).ok();
            let range = line.split(' ').next().and_then(|range| range.split_once('-'));
            range.is_some_and(|(start, end)| (bound(start)..bound(end)).contains(&Some(address)))
        };
        let smaps = fs::read_to_string("/proc/self/smaps").unwrap();
        let flags = smaps
            .lines()
            .skip_while(|line| !holds_it(line))
            .find(|line| line.starts_with("VmFlags"))
            .unwrap();
        assert_eq!(
            flags.contains(" nh"),
            fs::exists("/sys/kernel/mm/transparent_hugepage").unwrap()
        );
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn memory_goes_back_after_a_burst_and_when_a_thread_ends() {
    isolated(|| {
        let before = kib("RssAnon");
        let worker = thread::spawn(move || {
            let fibers = burst::<{ 40 * 1024 }>(3000);
            assert!(kib("RssAnon") - before > 120_000);
            let space = kib("VmSize");
            drop(fibers);
            assert!(kib("RssAnon") - before < 16_000);
            assert!(space - kib("VmSize") > 2700 * 256);
            kib("RssAnon")
        });
        let cached = worker.join().unwrap();
        assert!(cached - kib("RssAnon") > 5000 && kib("RssAnon") < before + 1000);
    });
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_reported_shadow_stack_is_a_clear_error() {
    isolated(|| {
        assert_eq!(c::fake_shadow_stack(), 1);
        let error = idle::<0>().unwrap_err();
        assert!(
            error.kind() == StackErrorKind::ShadowStack
                && error.to_string().contains("shadow stack")
        );
    });
}
