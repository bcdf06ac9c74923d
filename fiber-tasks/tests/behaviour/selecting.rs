//! `select!`.

use std::future::{pending, ready};
use std::pin::pin;
use std::thread;
use std::time::{Duration, Instant};

use fiber_tasks::sync::{RecvError, SendError, channel, unbounded};
use fiber_tasks::{run, scope, select, sleep, spawn, spawn_blocking, wait, yield_now};
use fiber_test_support::Drops;

use crate::{AGES, MOMENT, hang};

#[test]
fn ready_branches_win_equally_often() {
    let (sender, receiver) = unbounded();
    let mut wins = [0; 4];
    run(|| {
        for _ in 0..4000 {
            sender.send(()).unwrap();
            wins[select! {
                _ = recv(receiver) => 0,
                _ = send(sender, &mut Some(())) => 1,
                _ = wait(ready(())) => 2,
                _ = deadline(Instant::now()) => 3,
                _ = timeout(Duration::ZERO) => unreachable!("it is the last resort"),
                _ = wait(ready(())), if false => unreachable!("it is off"),
            }] += 1;
        }
    });
    assert!(wins.iter().all(|wins| (850..1150).contains(wins)), "{wins:?}");
}

#[test]
fn a_branch_that_loses_takes_and_drops_nothing() {
    let drops = Drops::default();
    run(|| {
        let [(to_a, a), (to_b, b)] = [0, 0].map(channel);
        let (to_c, c) = channel(0);
        let (mut slot, mut task) = (Some(drops.value()), spawn(|| (yield_now(), 5).1));
        let mut future = pin!(async { (drops.value(), pending::<()>().await) });
        scope(|s| {
            // All of this happens before the selecting task runs again.
            s.spawn(|| {
                to_a.try_send(1).unwrap();
                assert_eq!(to_b.try_send(2), Err(SendError::Full(2)));
                assert_eq!(c.try_recv().err(), Some(RecvError::Empty));
            });
            select! {
                first = recv(a) => assert_eq!(first, Ok(1)),
                _ = recv(b) => unreachable!(),
                _ = send(to_c, &mut slot) => unreachable!(),
                _ = join(task) => unreachable!(),
                _ = wait(future.as_mut()) => unreachable!(),
            }
        });
        assert!(slot.is_some() && drops.count() == 0);
        assert_eq!(task.join().unwrap(), 5);
    });
}

#[test]
fn two_selects_meet_on_a_rendezvous_but_one_does_not_meet_itself() {
    let (sender, receiver) = channel(0);
    let either = |value, limit| {
        select! {
            got = recv(receiver) => got.unwrap(),
            _ = send(sender, &mut Some(value)) => value,
            _ = timeout(limit) => 0,
        }
    };
    run(|| {
        assert_eq!(either(1, MOMENT), 0);
        scope(|s| {
            let other = s.spawn(|| either(1, AGES));
            assert_eq!(either(2, AGES), other.join().unwrap());
        });
    });
}

#[test]
fn it_keeps_its_place_among_plain_receivers() {
    let (sender, receiver) = channel(0);
    run(|| {
        scope(|s| {
            let plain = || receiver.recv();
            let tasks =
                [s.spawn(plain), s.spawn(|| select! { n = recv(receiver) => n }), s.spawn(plain)];
            yield_now();
            (0..3).for_each(|n| sender.send(n).unwrap());
            assert_eq!(tasks.map(|task| task.join().unwrap().unwrap()), [0, 1, 2]);
        });
    });
}

#[test]
fn a_closed_channel_is_ready_and_gives_the_value_back() {
    run(|| {
        let (sender, receiver) = channel(0);
        spawn(|| drop(receiver));
        select! { sent = send(sender, &mut Some(1)) => assert_eq!(sent, Err(SendError::Closed(1))) }
    });
}

#[test]
fn a_loop_collects_tasks_and_threads() {
    let mut total = 0;
    run(|| {
        let [mut a, mut b] = [1, 2].map(|n| spawn(move || (sleep(n * MOMENT), n).1));
        let (mut c, mut c_is_due) = (spawn_blocking(|| (thread::sleep(MOMENT), 4).1), true);
        for _ in 0..3 {
            select! {
                n = join(a) => { total += n.unwrap() }
                n = join(b) => { total += n.unwrap() }
                n = wait(&mut c), if c_is_due => (total, c_is_due) = (total + n.unwrap(), false),
            }
        }
    });
    assert_eq!(total, 7);
}

#[test]
fn an_interrupted_select_leaves_every_line() {
    let (sender, receiver) = channel(0);
    run(|| {
        let (mut slot, mut endless) = (Some(1), spawn(hang));
        let interrupted = fiber_tasks::timeout(MOMENT, || {
            select! {
                _ = send(sender, &mut slot) => (),
                _ = recv(receiver) => (),
                _ = join(endless) => (),
                _ = wait(pending::<()>()) => (),
            }
        });
        assert!(interrupted.is_err() && slot == Some(1));
        assert!(receiver.try_recv().is_err() && sender.try_send(2).is_err());
        wait(ready(()));
    });
}

#[test]
fn a_task_has_one_waker_in_all_its_waits() {
    let mut wakers = Vec::<std::task::Waker>::new();
    let mut note = |context: &mut std::task::Context<'_>| {
        if !wakers.iter().any(|known| known.will_wake(context.waker())) {
            wakers.push(context.waker().clone());
        }
        std::task::Poll::<()>::Pending
    };
    run(|| {
        for _ in 0..20 {
            select! { _ = wait(std::future::poll_fn(&mut note)) => (), _ = timeout(MOMENT) => () }
            assert!(fiber_tasks::wait_timeout(std::future::poll_fn(&mut note), MOMENT).is_err());
        }
    });
    assert!(
        std::collections::BTreeSet::from_iter(wakers.iter().map(|waker| waker.data())).len() == 1
    );
}
