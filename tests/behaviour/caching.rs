//! Linux: which idle stacks are kept, and when memory goes back.

use std::hint::black_box;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use fiber_context::{Builder, Fiber, Generator, SendFiber, resume, stack};
use fiber_test_support::isolated;

use crate::limits::{burst, kib, limit};

const DEEP: usize = 40 * 1024;

/// The page faults that `work` causes on this thread.
fn faults(work: impl FnOnce()) -> usize {
    // SAFETY: all zeroes is a valid `rusage`, which the call fills in.
    let count = || unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_THREAD, &mut usage), 0);
        usage.ru_minflt as usize
    };
    let before = count();
    work();
    count() - before
}

/// Leaves `count` stacks cached, of which `N` bytes each are in memory.
fn earn_a_cache<const N: usize>(count: usize) {
    (0..3).for_each(|_| drop(burst::<N>(count)));
}

/// Runs `work` on a thread that then waits, until the result is dropped.
fn on_a_thread_that_stays(work: fn()) -> mpsc::SyncSender<()> {
    let (sender, receiver) = mpsc::sync_channel(0);
    thread::spawn(move || {
        work();
        receiver.iter().count()
    });
    sender.send(()).unwrap();
    sender
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn only_a_burst_that_repeats_earns_a_cache_and_trim_empties_it() {
    isolated(|| {
        let before = kib("RssAnon");
        for _ in 0..2 {
            drop(burst::<0>(5000));
            assert!(kib("RssAnon") < before + 2500);
            assert!(faults(|| drop(burst::<0>(5000))) > 4500);
            assert!(kib("RssAnon") > before + 18_000);
            assert!(faults(|| drop(burst::<0>(5000))) < 200);
            stack::trim();
            assert!(kib("RssAnon") < before + 500);
            assert_eq!(stack::trim_stale(), None);
        }
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn stacks_of_any_size_earn_a_cache() {
    isolated(|| {
        let run =
            || Builder::new().stack_size(40 << 20).generator(|y| y.suspend(1)).unwrap().count();
        (0..3).for_each(|_| _ = run());
        assert!(faults(|| (0..100).for_each(|_| _ = run())) < 20);
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn stale_stacks_go_back_on_every_thread_until_there_is_nothing_to_wake_for() {
    isolated(|| {
        let before = kib("RssAnon");
        let _sleeper = on_a_thread_that_stays(|| earn_a_cache::<DEEP>(1000));
        earn_a_cache::<DEEP>(1000);
        assert!(kib("RssAnon") > before + 40_000);
        let (start, mut sleeps, mut interruptions) = (Instant::now(), 0, 0);
        while let Some(pause) = stack::trim_stale() {
            sleeps += usize::from(!pause.is_zero());
            interruptions += usize::from(pause.is_zero());
            thread::sleep(pause);
        }
        assert!(sleeps <= 3 && start.elapsed() >= Duration::from_secs(5));
        // No one call does all of the work.
        assert!(interruptions > 0);
        // The other thread's own free list is out of reach.
        assert!(kib("RssAnon") < before + 7000);
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn without_trim_stale_an_old_burst_is_forgotten_and_its_stacks_go_back() {
    isolated(|| {
        let before = kib("RssAnon");
        earn_a_cache::<DEEP>(1000);
        assert!(kib("RssAnon") > before + 40_000);
        thread::sleep(Duration::from_secs(10));
        // This takes batches of another size, which leaves the stale ones unused.
        let small = |_| Builder::new().stack_size(32 * 1024).generator::<(), _>(|_| {}).unwrap();
        drop((0..2000).map(small).collect::<Vec<_>>());
        assert!(kib("RssAnon") < before + 10_000);
        drop(burst::<DEEP>(1000));
        assert!(kib("RssAnon") < before + 10_000);
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn stacks_that_stay_give_back_their_deep_pages() {
    isolated(|| {
        let before = kib("RssAnon");
        earn_a_cache::<{ 3 * DEEP }>(600);
        let start = Instant::now();
        while kib("RssAnon") > before + 600 * 16 {
            assert!(start.elapsed() < Duration::from_secs(120));
            drop(burst::<0>(600));
            assert!(stack::trim_stale().is_some());
            thread::sleep(Duration::from_millis(200));
        }
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn stacks_that_end_on_another_thread_return_to_their_own() {
    isolated(|| {
        let (fibers, inbox) = mpsc::sync_channel::<Vec<SendFiber>>(0);
        let finish = |fiber: SendFiber| assert_eq!(resume!(fiber.into_fiber()), None);
        thread::spawn(move || inbox.iter().flatten().for_each(finish));
        let send = |rounds| {
            for _ in 0..rounds {
                let make = |_| SendFiber::new(|caller, ()| (caller.unwrap(), ()));
                fibers.send((0..500).map(make).collect()).unwrap();
            }
        };
        let before = kib("RssAnon");
        send(10);
        assert!(faults(|| send(40)) < 5000);
        assert!(kib("RssAnon") < before + 15_000);
    });
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn idle_stacks_of_any_thread_and_size_make_way_when_the_system_refuses() {
    fn large(builder: Builder) {
        limit(libc::RLIMIT_AS.into(), kib("VmSize") + 20_000);
        assert!(builder.stack_size(64 << 20).generator(|y| y.suspend(1)).unwrap().eq([1]));
    }
    isolated(|| {
        earn_a_cache::<0>(1000);
        large(Builder::new());
    });
    isolated(|| {
        let _sleeper = on_a_thread_that_stays(|| earn_a_cache::<0>(1500));
        large(Builder::new().allocator(stack::ProtectedFixedSize::new()));
    });
}

#[inline(never)]
fn go_deep() {
    black_box(&mut [1_u8; 128 * 1024]);
}

#[test]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn a_fiber_that_once_went_deep_costs_a_page_or_two_again() {
    isolated(|| {
        let before = kib("RssAnon");
        let deep = |mut caller, ()| {
            go_deep();
            resume!(&mut caller);
            (caller.unwrap(), ())
        };
        let fibers: Vec<Fiber> = (0..200).map(|_| resume!(Fiber::new(deep)).unwrap()).collect();
        assert!(kib("RssAnon") > before + 200 * 128);
        fibers.iter().for_each(Fiber::shrink_stack);
        assert!(kib("RssAnon") < before + 200 * 10);

        let shrinking = |_| Generator::new(|y| y.suspend((go_deep(), stack::shrink())));
        let mut generators: Vec<_> = (0..200).map(shrinking).collect();
        assert!(generators.iter_mut().all(|generator| generator.next().is_some()));
        assert!(kib("RssAnon") < before + 400 * 10);
    });
}
