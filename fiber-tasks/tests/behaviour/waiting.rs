//! Tasks that wait for futures.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Poll, Waker};
use std::thread;

use fiber_tasks::{RoundRobin, run, sleep, spawn, try_run, wait, wait_timeout, yield_now};

use crate::{MOMENT, TIMEOUT, hang, in_the_tick_of_a_timeout};

fn own_waker() -> Waker {
    wait(poll_fn(|context| Poll::Ready(context.waker().clone())))
}

#[test]
fn a_wait_blocks_only_its_task() {
    let (sender, receiver) = async_channel::bounded(1);
    run(|| {
        let waiting = spawn(move || wait(receiver.recv()));
        yield_now();
        thread::spawn(move || sender.send_blocking(1));
        while !waiting.is_finished() {
            yield_now();
        }
        assert_eq!(waiting.join().unwrap(), Ok(1));
    });
}

#[test]
fn no_wake_between_two_schedulers_is_lost() {
    let [(ping, pinged), (pong, ponged)] = [(); 2].map(|()| async_channel::bounded(1));
    let other = thread::spawn(move || {
        run(|| {
            while let Ok(n) = wait(pinged.recv()) {
                wait(pong.send(n + 1)).unwrap();
            }
        });
    });
    let round_trip = move |n, _| {
        wait(ping.send(n)).unwrap();
        // Timeouts race with the other thread's wakes.
        std::iter::repeat_with(|| wait_timeout(ponged.recv(), MOMENT / 50))
            .find_map(Result::ok)
            .unwrap()
            .unwrap()
    };
    assert_eq!(run(|| (0..2000).fold(0, round_trip)), 2000);
    other.join().unwrap();
}

#[test]
fn a_wake_from_another_thread_in_the_tick_of_a_timeout_counts() {
    for timer_first in [false, true] {
        run(|| {
            let (sender, receiver) = async_channel::bounded(1);
            in_the_tick_of_a_timeout(timer_first, move || {
                thread::spawn(move || sender.try_send(1)).join().unwrap().unwrap()
            });
            assert_eq!(wait_timeout(receiver.recv(), TIMEOUT), Ok(Ok(1)));
        });
    }
}

#[test]
fn the_waker_of_an_ended_task_does_nothing_and_an_idle_scheduler_does_not_poll() {
    let of_an_earlier_run = run(own_waker);
    run(|| {
        let (stale, polls) = (spawn(own_waker).join().unwrap(), Cell::new(0));
        let never = poll_fn(|_| {
            polls.update(|n| n + 1);
            stale.wake_by_ref();
            of_an_earlier_run.wake_by_ref();
            Poll::<()>::Pending
        });
        assert!(wait_timeout(never, 20 * MOMENT).is_err());
        assert_eq!(polls.get(), 2, "the first poll, and the last at the timeout");
    });
}

#[test]
fn only_a_live_waker_of_a_pending_wait_holds_off_a_deadlock() {
    let stale = Cell::new(None);
    assert!(try_run(RoundRobin::new(), || (stale.set(Some(own_waker())), hang())).is_err());

    let given_up = poll_fn(|context| {
        let waker = context.waker().clone();
        thread::spawn(move || (thread::sleep(MOMENT), drop(waker)));
        Poll::<()>::Pending
    });
    assert!(try_run(RoundRobin::new(), || wait(given_up)).is_err());
}

#[test]
fn a_future_may_block_its_task_while_it_is_polled() {
    let mut first = true;
    let nested = poll_fn(|context| {
        if !std::mem::take(&mut first) {
            return Poll::Ready(1);
        }
        context.waker().wake_by_ref();
        sleep(MOMENT);
        Poll::Pending
    });
    assert_eq!(run(|| wait(nested)), 1);
}

#[test]
#[cfg(target_os = "linux")]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn an_idle_scheduler_sleeps() {
    let (sender, receiver) = async_channel::bounded(1);
    let (here, state) =
        (std::fs::read_link("/proc/thread-self").unwrap(), std::path::Path::new("/proc"));
    let stat = state.join(here).join("stat");
    // The wake comes only once the kernel shows the scheduler's thread asleep.
    thread::spawn(move || {
        let asleep = || {
            std::fs::read_to_string(&stat).unwrap().rsplit_once(") ").unwrap().1.starts_with('S')
        };
        let seen = (0..10_000).any(|_| (thread::sleep(MOMENT), asleep()).1);
        sender.send_blocking(seen)
    });
    assert_eq!(run(|| wait(receiver.recv())), Ok(true));
}
