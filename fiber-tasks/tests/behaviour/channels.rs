//! Channels.

use std::time::Duration;

use fiber_tasks::sync::{RecvError, SendError, Sender, channel, oneshot};
use fiber_tasks::{run, scope, spawn, yield_now};
use fiber_test_support::{Drops, Log};

use crate::{MOMENT, TIMEOUT, in_the_tick_of_a_timeout};

#[test]
fn a_sender_blocks_exactly_when_the_capacity_is_used_up() {
    for capacity in [0, 1, 3] {
        let (log, (sender, receiver)) = (Log::default(), channel(capacity));
        run(|| {
            scope(|s| {
                s.spawn(|| (0..5).for_each(|n| log.push(sender.send(n).is_ok())));
                yield_now();
                assert_eq!(log.take().len(), capacity);
                assert!(receiver.iter().take(5).eq(0..5));
            });
        });
    }
}

#[test]
fn many_senders_and_receivers_lose_and_repeat_nothing() {
    for capacity in [0, 1, 7] {
        let mut received: Vec<u32> = run(|| {
            let (sender, receiver) = channel(capacity);
            let consumers = [(); 3].map(|()| receiver.clone()).map(|receiver| {
                spawn(move || {
                    receiver
                        .iter()
                        .inspect(|n| (0..n % 3).for_each(|_| yield_now()))
                        .collect::<Vec<_>>()
                })
            });
            for (first, sender) in
                [0, 100, 200].into_iter().zip([sender.clone(), sender.clone(), sender])
            {
                spawn(move || (first..first + 100).try_for_each(|n| sender.send(n)));
            }
            consumers.into_iter().flat_map(|consumer| consumer.join().unwrap()).collect()
        });
        received.sort_unstable();
        assert!(received.into_iter().eq(0..300));
    }
}

#[test]
fn closing_wakes_every_sender_with_its_value_and_every_receiver() {
    run(|| {
        let ((full, draining), (silent, empty)) = (channel(1), channel::<u8>(1));
        full.send(0).unwrap();
        let senders =
            [1, 2].map(|n| (full.clone(), n)).map(|(sender, n)| spawn(move || sender.send(n)));
        let receivers = [empty.clone(), empty].map(|receiver| spawn(move || receiver.recv()));
        yield_now();
        draining.close();
        silent.close();
        assert_eq!([draining.recv(), draining.recv()], [Ok(0), Err(RecvError::Closed)]);
        assert_eq!(
            senders.map(|task| task.join().unwrap()),
            [1, 2].map(|n| Err(SendError::Closed(n)))
        );
        assert_eq!(receivers.map(|task| task.join().unwrap()), [Err(RecvError::Closed); 2]);
    });
}

#[test]
fn dropping_the_last_of_either_end_closes() {
    run(|| {
        let ((sender, dropped), (gone, receiver)) = (channel(0), channel::<u8>(0));
        let (sending, receiving) = (spawn(move || sender.send(1)), spawn(move || receiver.recv()));
        yield_now();
        drop((dropped, gone));
        assert_eq!(sending.join().unwrap().unwrap_err().into_inner(), 1);
        assert_eq!(receiving.join().unwrap(), Err(RecvError::Closed));
    });
}

#[test]
fn a_timeout_leaves_nothing_behind() {
    let (sender, receiver) = channel(0);
    run(|| {
        for timeout in [Duration::ZERO, MOMENT] {
            assert_eq!(sender.send_timeout(1, timeout), Err(SendError::Full(1)));
            assert_eq!(receiver.recv_timeout(timeout), Err(RecvError::Empty));
        }
    });
    assert_eq!(
        (sender.try_send(2), receiver.try_recv()),
        (Err(SendError::Full(2)), Err(RecvError::Empty))
    );
}

#[test]
fn a_value_in_the_tick_of_a_timeout_is_delivered_once() {
    for timer_first in [false, true] {
        run(|| {
            let (sender, receiver) = channel(0);
            let other = sender.clone();
            in_the_tick_of_a_timeout(timer_first, move || other.try_send(1).unwrap());
            assert_eq!(receiver.recv_timeout(TIMEOUT), Ok(1));
            assert_eq!(receiver.recv_timeout(MOMENT), Err(RecvError::Empty));

            in_the_tick_of_a_timeout(timer_first, move || assert_eq!(receiver.try_recv(), Ok(2)));
            assert_eq!(sender.send_timeout(2, TIMEOUT), Ok(()));
        });
    }
}

#[test]
fn a_value_in_the_tick_of_a_cancellation_is_not_lost() {
    run(|| {
        let (sender, receiver) = channel(0);
        let task = spawn(move || receiver.recv());
        yield_now();
        task.cancel();
        sender.try_send(1).unwrap();
        assert_eq!(task.join().unwrap(), Ok(1));
    });
}

#[test]
fn a_values_destructor_may_yield_and_use_the_same_channel() {
    struct Echo(Sender<Option<Echo>>, #[allow(dead_code)] fiber_test_support::Counted);
    impl Drop for Echo {
        fn drop(&mut self) {
            yield_now();
            let _ = self.0.try_send(None);
        }
    }
    let drops = Drops::default();
    run(|| {
        let (sender, receiver) = channel(2);
        let echo = || Some(Echo(sender.clone(), drops.value()));
        sender.send(echo()).unwrap();
        drop(receiver.recv());
        sender.send(echo()).unwrap();

        let (blocked, value) = (sender.clone(), echo());
        let cancelled = spawn(move || blocked.send(value).is_ok());
        yield_now();
        cancelled.cancel();
        assert!(cancelled.join().is_err());

        drop(receiver);
        assert!(sender.send(echo()).is_err());
        assert_eq!(drops.count(), 4);
    });
}

#[test]
fn a_oneshot_delivers_once_or_tells_that_it_never_will() {
    run(|| {
        let (promise, future) = oneshot();
        assert_eq!([future.try_recv(), future.recv_timeout(MOMENT)], [Err(RecvError::Empty); 2]);
        spawn(|| promise.send(1));
        assert_eq!(
            [future.recv_timeout(Duration::MAX), future.recv()],
            [Ok(1), Err(RecvError::Closed)]
        );

        let (promise, future) = oneshot::<u8>();
        spawn(|| drop(promise));
        assert_eq!(future.recv(), Err(RecvError::Closed));

        let (promise, _) = oneshot();
        assert_eq!(promise.send(1), Err(SendError::Closed(1)));
    });
}
