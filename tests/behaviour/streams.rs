//! `FiberStream`.

use std::future::pending;
use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;

use fiber_context::{Builder, FiberStream};
use fiber_test_support::{Drops, OnDrop, panic_of};
use futures_lite::future::yield_now;
use futures_lite::stream::{StreamExt, block_on};

#[derive(Default)]
struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// Polls with a new waker, and also gives how often that was woken meanwhile.
fn poll<T>(stream: &mut FiberStream<T>) -> (Poll<Option<T>>, usize) {
    let wakes = Arc::<Wakes>::default();
    let waker = Waker::from(Arc::clone(&wakes));
    (stream.poll_next(&mut Context::from_waker(&waker)), wakes.0.load(Relaxed))
}

#[test]
fn waits_and_items_alternate_and_wake_the_latest_poller() {
    let mut stream = FiberStream::new(|awaiter, y| {
        for n in 0..2 {
            y.suspend(n);
            awaiter.wait(yield_now());
        }
    });
    for n in 0..2 {
        assert_eq!(poll(&mut stream), (Poll::Ready(Some(n)), 0));
        assert_eq!(poll(&mut stream), (Poll::Pending, 1));
    }
    assert_eq!([poll(&mut stream), poll(&mut stream)], [(Poll::Ready(None), 0); 2]);
}

/// The future goes on to register the waker of a poll that has returned, so it is polled again.
#[test]
fn a_future_that_yields_an_item_does_not_lose_its_wake() {
    let mut stream = FiberStream::new(|awaiter, y| {
        awaiter.wait(async {
            y.suspend(1);
            yield_now().await;
        });
        y.suspend(2);
    });
    assert_eq!(poll(&mut stream).0, Poll::Ready(Some(1)));
    assert_eq!(poll(&mut stream).0, Poll::Ready(Some(2)));
}

#[test]
fn a_drop_unwinds_the_body_and_drops_what_its_destructors_yield() {
    for waits in [false, true] {
        let drops = Drops::default();
        let values = drops.clone();
        let mut stream = FiberStream::new(move |awaiter, y| {
            let _farewell = OnDrop::new(|| y.suspend(values.value()));
            if waits {
                awaiter.wait(pending())
            } else {
                y.suspend(values.value())
            }
            unreachable!()
        });
        assert_eq!(poll(&mut stream).0.is_pending(), waits);
        let before = drops.count();
        stream.cancel();
        assert_eq!(drops.count(), before + 1);
        assert!(matches!(poll(&mut stream).0, Poll::Ready(None)));
    }
}

#[test]
fn a_panic_comes_out_of_the_poll_and_ends_the_stream() {
    let mut stream = FiberStream::<()>::new(|_, _| panic!("in the body"));
    assert_eq!(panic_of(|| poll(&mut stream)), "in the body");
    assert_eq!(poll(&mut stream).0, Poll::Ready(None));
}

#[test]
fn a_large_item_gets_room_for_its_copies() {
    let builder = Builder::new().stack_size(32 << 10);
    let large = builder.stream(|_, y| y.suspend(black_box([7_u8; 40_000]))).unwrap();
    assert!(block_on(large).map(|item| item[39_999]).eq([7]));
}

#[test]
fn a_movable_stream_is_a_stream_on_any_thread() {
    // SAFETY: the body holds only integers, and uses no thread-local.
    let numbers = unsafe { FiberStream::new(|_, y| (0..3).for_each(|n| y.suspend(n))).into_send() };
    let mut numbers = block_on(numbers);
    assert_eq!(numbers.next(), Some(0));
    assert!(thread::spawn(|| numbers.eq([1, 2])).join().unwrap());
}
