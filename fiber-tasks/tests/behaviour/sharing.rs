//! The locks and channels of `shared`, between tasks, plain threads and futures.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Waker};
use std::thread;

use fiber_tasks::pool::{self, Pool};
use fiber_tasks::shared::{
    Condvar, Mutex, OnceLock, RecvError, RwLock, Semaphore, SendError, channel, unbounded,
};
use fiber_tasks::{run, scope, select, sleep, spawn, timeout, wait, yield_now};

use crate::{AGES, MOMENT, hang, settle};

/// Calls `work` on two plain threads and in four tasks of a pool, all at once.
fn everywhere(work: impl Fn(&dyn Fn()) + Sync) {
    thread::scope(|s| {
        (0..2).for_each(|_| _ = s.spawn(|| work(&thread::yield_now)));
        let tasks = || pool::scope(|s| (0..4).for_each(|_| s.spawn(|| work(&yield_now))));
        Pool::new(2).unwrap().install(tasks);
    });
}

#[test]
fn locks_exclude_while_their_holder_yields() {
    static COUNT: Mutex<u32> = Mutex::new(0);
    static PAIR: RwLock<(u32, u32)> = RwLock::new((0, 0));
    static SEATS: Semaphore = Semaphore::new(2);
    let seated = AtomicUsize::new(0);
    everywhere(|pause| {
        for _ in 0..200 {
            let mut count = COUNT.lock();
            *count = (*count, pause()).0 + 1;
            drop(count);
            let mut pair = PAIR.write();
            pair.0 += 1;
            pause();
            pair.1 += 1;
            drop(pair);
            let pair = PAIR.read();
            assert_eq!((pair.0, pause()).0, pair.1);
            drop(pair);
            let _seat = SEATS.acquire();
            assert!(seated.fetch_add(1, Relaxed) < 2);
            pause();
            seated.fetch_sub(1, Relaxed);
        }
    });
    assert_eq!((*COUNT.lock(), *PAIR.read(), SEATS.available_permits()), (1200, (1200, 1200), 2));
}

#[test]
fn each_message_arrives_once_though_waits_time_out() {
    for (sender, receiver) in [channel(0), channel(1), channel(7), unbounded()] {
        let (next, received) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
        thread::scope(|s| {
            s.spawn(|| {
                everywhere(|_| {
                    for _ in 0..100 {
                        let mut slot = Some(next.fetch_add(1, Relaxed));
                        while slot.is_some() {
                            select! {
                                sent = send(sender, &mut slot) => sent.unwrap(),
                                _ = timeout(MOMENT / 20) => (),
                            }
                        }
                    }
                });
                sender.close();
            });
            everywhere(|_| {
                loop {
                    match receiver.recv_timeout(MOMENT / 20) {
                        Ok(number) => received.lock().push(number),
                        Err(RecvError::Closed) => break,
                        Err(_) => {}
                    }
                }
            });
        });
        let mut received = received.into_inner();
        received.sort_unstable();
        assert!(received.into_iter().eq(0..600));
    }
}

/// The first of two waiters is woken by `release`, and cancelled before it runs. One of them must
/// get what was released.
fn check_a_cancelled_waiter_loses_nothing(wait: impl Fn(), release: impl FnOnce()) {
    run(|| {
        scope(|s| {
            let [first, second] = [(); 2].map(|()| s.spawn(&wait));
            settle();
            release();
            first.cancel();
            if first.join().is_ok() {
                return second.cancel();
            }
            second.join().unwrap();
        });
    });
}

#[test]
fn a_cancelled_waiter_passes_its_turn_on() {
    let (mutex, rwlock, semaphore) = (Mutex::new(()), RwLock::new(()), Semaphore::new(0));
    let held = (mutex.lock(), rwlock.read());
    check_a_cancelled_waiter_loses_nothing(|| drop(mutex.lock()), || drop(held.0));
    check_a_cancelled_waiter_loses_nothing(|| drop(rwlock.write()), || drop(held.1));
    check_a_cancelled_waiter_loses_nothing(
        || semaphore.acquire().forget(),
        || semaphore.add_permits(1),
    );
    let condvar = Condvar::new();
    check_a_cancelled_waiter_loses_nothing(
        || drop(condvar.wait(mutex.lock())),
        || condvar.notify_one(),
    );
    let (sender, receiver) = channel(0);
    check_a_cancelled_waiter_loses_nothing(
        || receiver.recv().unwrap(),
        || sender.try_send(()).unwrap(),
    );
}

#[test]
fn timed_waits_end_in_a_task_and_on_a_thread() {
    let waits = || {
        let (mutex, rwlock, (sender, receiver)) = (Mutex::new(()), RwLock::new(()), channel(0));
        let (guard, _writer) = (mutex.lock(), rwlock.write());
        assert!(mutex.lock_timeout(MOMENT).is_err());
        assert!(rwlock.read_timeout(MOMENT).is_err() && rwlock.write_timeout(MOMENT).is_err());
        assert!(Semaphore::new(0).acquire_timeout(MOMENT).is_err());
        assert!(Condvar::new().wait_timeout_while(guard, MOMENT, |()| true).1.is_err());
        assert_eq!(sender.send_timeout(1, MOMENT).unwrap_err().into_inner(), 1);
        assert!(receiver.recv_deadline(fiber_tasks::now() + MOMENT).is_err());
    };
    waits();
    run(waits);
}

#[test]
fn a_waiter_gets_a_lock_that_others_keep_taking() {
    let (mutex, rwlock, is_done) = (Mutex::new(()), RwLock::new(()), AtomicBool::new(false));
    let hog = |take: &dyn Fn()| {
        while !is_done.load(Relaxed) {
            take();
        }
    };
    run(|| {
        scope(|s| {
            s.spawn(|| hog(&|| (mutex.lock(), yield_now()).1));
            (0..2).for_each(|_| _ = s.spawn(|| hog(&|| (rwlock.read(), yield_now()).1)));
            settle();
            let turns = (mutex.lock_timeout(AGES).is_ok(), rwlock.write_timeout(AGES).is_ok());
            is_done.store(true, Relaxed);
            assert_eq!(turns, (true, true));
        });
    });
}

#[test]
fn one_initialiser_runs_and_may_block() {
    static CONNECTION: OnceLock<usize> = OnceLock::new();
    let calls = AtomicUsize::new(0);
    everywhere(|pause| {
        let connect = || (pause(), calls.fetch_add(1, Relaxed) + 7).1;
        assert_eq!(*CONNECTION.get_or_init(connect), 7);
    });
    assert_eq!(calls.into_inner(), 1);
}

#[test]
fn an_initialiser_that_fails_lets_the_next_caller_try() {
    let cell = OnceLock::new();
    let panics = || cell.get_or_init(|| resume_unwind(Box::new(())));
    assert!(catch_unwind(AssertUnwindSafe(panics)).is_err());
    assert_eq!(cell.get_or_try_init(|| Err("refused")), Err("refused"));
    run(|| {
        scope(|s| {
            s.spawn(|| timeout(MOMENT, || cell.get_or_init(|| (hang(), 1).1)).unwrap_err());
            yield_now();
            assert_eq!(*cell.get_or_init(|| 2), 2);
        });
    });
}

#[test]
fn futures_send_and_receive_and_a_dropped_one_gives_its_value_back() {
    let (sender, receiver) = channel(0);
    {
        let mut dropped = pin!(receiver.recv_async());
        assert!(dropped.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        sender.try_send(1).unwrap();
    }
    assert_eq!(receiver.try_recv(), Ok(1));
    let producer = thread::spawn(move || run(|| wait(sender.send_async(2))));
    assert_eq!(
        run(|| (wait(receiver.recv_async()), receiver.recv())),
        (Ok(2), Err(RecvError::Closed))
    );
    producer.join().unwrap().unwrap();
}

#[test]
fn two_selects_meet_on_channels_without_room() {
    let ((to_left, for_left), (to_right, for_right)) = (channel(0), channel(0));
    let side = |sender: fiber_tasks::shared::Sender<()>,
                receiver: fiber_tasks::shared::Receiver<()>| {
        let sends = |_: &u32| select! { _ = send(sender, &mut Some(())) => true, _ = recv(receiver) => false };
        ((0..500).filter(sends).count(), sender, receiver)
    };
    let right = thread::spawn(move || side(to_left, for_right));
    let left = run(|| side(to_right, for_left));
    assert_eq!(left.0 + right.join().unwrap().0, 500);
}

/// The same code works with either module.
macro_rules! for_sync_and_shared {
    ($($module:ident),*) => {$(
        mod $module {
            use fiber_tasks::$module::{Condvar, Mutex, channel, unbounded};

            use super::*;

            #[test]
            fn a_channel_tells_what_it_holds() {
                let (sender, receiver) = channel(3);
                (1..=2).for_each(|n| sender.try_send(n).unwrap());
                assert_eq!((sender.len(), receiver.is_empty(), sender.capacity()), (2, false, Some(3)));
                assert!(receiver.try_iter().eq(1..=2) && sender.is_empty());
                assert_eq!(unbounded::<()>().0.capacity(), None);
                drop(receiver);
                assert!(sender.is_closed() && sender.try_send(3) == Err(SendError::Closed(3)));
            }

            #[test]
            fn a_select_can_be_biased_and_need_not_wait() {
                let [(first, early), (second, late)] = [(); 2].map(|()| unbounded());
                let take = || select! {
                    biased;
                    value = recv(early) => value.ok(),
                    value = recv(late) => { value.ok() },
                    default => None,
                };
                (0..20).for_each(|n| if n < 10 { &first } else { &second }.try_send(n).unwrap());
                assert!(run(|| std::iter::from_fn(take).eq(0..20)));
            }

            #[test]
            fn a_timed_wait_for_a_condition_outlasts_early_notifications() {
                let state = std::rc::Rc::new((Mutex::new(0), Condvar::new()));
                let other = state.clone();
                run(|| {
                    spawn(move || {
                        (0..3).for_each(|_| (sleep(MOMENT), *other.0.lock() += 1, other.1.notify_all()).2)
                    });
                    let (count, result) = state.1.wait_timeout_while(state.0.lock(), AGES, |n| *n < 3);
                    assert_eq!((*count, result), (3, Ok(())));
                });
            }
        }
    )*};
}

for_sync_and_shared!(sync, shared);
