//! The methods that every kind of handle has.

use std::collections::HashSet;
use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::thread;

use fiber_context::stack::with_room;
use fiber_context::{
    Coroutine, CoroutineState, Fiber, FiberFuture, Generator, LendRef, LendingCoroutine, Sink,
    SymmetricCoroutine, resume, scope,
};
use fiber_test_support::{Counted, Drops, panic_of};

use crate::{fiber, holding};

fn poll<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(Waker::noop()))
}

/// `make` gives a handle that owns a value, and `start` leaves it suspended.
macro_rules! lifecycle {
    ($name:ident, $make:expr, |$handle:ident| $start:expr) => {
        #[test]
        fn $name() {
            let make: fn(Counted) -> _ = $make;
            for started in [false, true] {
                let drops = Drops::default();
                let [mut cancelled, abandoned, mut in_place] = [(); 3].map(|()| {
                    #[allow(unused_mut)]
                    let mut $handle = make(drops.value());
                    if started {
                        let _ = $start;
                    }
                    assert_eq!(($handle.is_started(), $handle.is_finished()), (started, false));
                    let stack = $handle.stack_location().unwrap().stack();
                    assert!(
                        $handle.live_ranges().map(|live| stack.contains(&live.start)).eq([true])
                    );
                    $handle
                });
                for _ in 0..2 {
                    cancelled.cancel();
                    assert_eq!((cancelled.is_finished(), drops.count()), (true, 1));
                }
                // SAFETY: no body has lent anything.
                unsafe { (cancelled.abandon(), abandoned.abandon(), in_place.abandon_in_place()) };
                assert!(in_place.is_finished() && in_place.stack_location().is_none());
                drop(in_place);
                assert_eq!(drops.count(), 1);
            }
        }
    };
}

lifecycle!(
    of_a_coroutine,
    |owned| Coroutine::<u8, (), _>::new(|y, _| (owned, y.suspend(()))),
    |it| it.resume(0)
);
lifecycle!(of_a_generator, |owned| Generator::new(|y| drop((owned, y.suspend(())))), |it| it
    .next());
lifecycle!(of_a_sink, |owned| Sink::new(|input| (owned, input.count())), |it| it.push(()));
lifecycle!(
    of_a_future,
    |owned| FiberFuture::new(|awaiter| (owned, awaiter.wait(pending::<()>()))),
    |it| poll(&mut it)
);
lifecycle!(
    of_a_symmetric_coroutine,
    |owned| SymmetricCoroutine::<()>::new(|y, ()| drop((owned, y.suspend()))),
    |it| it.call(())
);
lifecycle!(
    of_a_lending_coroutine,
    |owned| LendingCoroutine::<(), LendRef<Counted>, ()>::new(move |y, ()| y.suspend(&owned)),
    |it| it.resume(())
);
#[cfg(feature = "futures-core")]
lifecycle!(
    of_a_stream,
    |owned| fiber_context::FiberStream::new(|_, y| drop((owned, y.suspend(())))),
    |it| futures_lite::stream::block_on(&mut it).next()
);

#[test]
fn unchecked_handles_borrow_and_move_between_threads() {
    let text = String::from("a bc def");
    let words = || text.split(' ');
    // SAFETY: each handle is dropped before `text`. The frames hold only `&str`s and integers, and
    // use no thread-local.
    let (mut generator, mut sink, mut lending, mut future) = unsafe {
        (
            Generator::new_unchecked(|y| words().for_each(|word| y.suspend(word))).into_send(),
            Sink::new_unchecked(|input| input.eq(words())).into_send(),
            LendingCoroutine::<(), LendRef<str>, ()>::new_unchecked(|y, ()| {
                words().for_each(|word| y.suspend(word))
            })
            .into_send(),
            FiberFuture::new_unchecked(|awaiter| {
                words().map(|_| awaiter.wait(futures_lite::future::yield_now())).count()
            })
            .into_send(),
        )
    };
    for expected in words() {
        let turn = || {
            sink.get_mut().push(generator.next().unwrap()).unwrap();
            assert_eq!(lending.get_mut().resume(()), CoroutineState::Yielded(expected));
            assert!(poll(&mut future).is_pending());
        };
        thread::scope(|s| s.spawn(turn).join().unwrap());
    }
    assert_eq!((sink.into_inner().finish(), poll(&mut future)), (true, Poll::Ready(3)));
}

#[test]
fn a_fibers_location_is_that_of_its_own_stack() {
    let deep = fiber(|caller| {
        assert_eq!(caller.stack_location(), None);
        with_room(4 << 20, || resume!(caller).unwrap())
    });
    let location = deep.stack_location().unwrap();
    assert_eq!(resume!(deep).unwrap().stack_location(), Some(location));
}

#[test]
fn what_was_cancelled_takes_no_more() {
    let mut sink = Sink::new(|input| input.count());
    sink.cancel();
    assert_eq!(sink.push(1), Err(1));
    assert!(panic_of(|| sink.finish()).contains("cancelled"));

    let mut sink = Sink::new(|input| input.count());
    // SAFETY: the body has not started.
    unsafe { sink.abandon_in_place() };
    assert_eq!(sink.push(1), Err(1));

    let mut coroutine = Coroutine::<(), (), ()>::new(|_, ()| ());
    coroutine.cancel();
    assert!(panic_of(|| coroutine.resume(())).contains("finished"));
}

#[test]
fn abandoning_frees_the_stack_and_its_segments() {
    let mut places = HashSet::new();
    for _ in 0..200 {
        let mut deep = Generator::new(|y| {
            let here = 0_u8;
            y.suspend((&raw const here).addr());
            with_room(512 << 10, || {
                let here = 0_u8;
                y.suspend((&raw const here).addr());
            });
        });
        places.extend([deep.next(), deep.next()]);
        // SAFETY: the body has lent nothing.
        unsafe { deep.abandon() };
    }
    assert!(places.len() < 20, "{} places", places.len());
}

#[test]
fn a_coroutine_abandoned_in_place_is_finished_and_drops_nothing() {
    let drops = Drops::default();
    for started in [false, true] {
        scope(|s| {
            let mut coroutine = s.coroutine(|y, ()| drop((drops.value(), y.suspend(()))));
            started.then(|| coroutine.resume(()));
            for _ in 0..2 {
                // SAFETY: the body has lent nothing.
                unsafe { coroutine.abandon_in_place() };
                assert!(coroutine.is_finished());
            }
            assert!(panic_of(|| coroutine.resume(())).contains("finished"));
        });
    }
    assert_eq!(drops.count(), 0);
}

#[test]
fn a_scope_does_not_wait_for_what_was_abandoned() {
    let drops = Drops::default();
    scope(|s| {
        let mut generator = s.generator(|y| drop((drops.value(), y.suspend(()))));
        generator.next();
        let unstarted: Fiber = s.fiber(|caller, ()| (caller.unwrap(), ()));
        let started: Fiber =
            s.fiber(|caller, ()| (drops.value(), (resume!(caller.unwrap()).unwrap(), ())).1);
        let started = resume!(started).unwrap();
        assert!(started.is_started() && !unstarted.is_started());
        // SAFETY: none has lent anything.
        unsafe { (generator.abandon(), unstarted.abandon(), started.abandon()) };
    });
    assert_eq!(drops.count(), 0);
    drop(holding(drops.value()));
    assert_eq!(drops.count(), 1);
}

#[test]
fn a_threads_own_stack_cannot_be_abandoned() {
    // SAFETY: it refuses.
    let refusing = fiber(|main| unreachable!("{:?}", unsafe { main.abandon() }));
    assert!(panic_of(|| resume!(refusing)).contains("thread's own stack"));
}

#[test]
fn a_coroutine_and_a_future_move_to_a_new_thread_for_each_turn() {
    let sum = Coroutine::<u32, u32, ()>::new(|y, mut total| {
        loop {
            total += y.suspend(total);
        }
    });
    let mut polls = 0;
    let counting = FiberFuture::new(move |awaiter| {
        awaiter.wait(poll_fn(|_| {
            polls += 1;
            if polls < 4 { Poll::Pending } else { Poll::Ready(polls) }
        }))
    });
    // SAFETY: both hold only integers, and use no thread-local.
    let mut moving = unsafe { (sum.into_send(), counting.into_send()) };
    for n in 1..=4 {
        let turn = thread::spawn(move || {
            assert_eq!(moving.0.get_mut().resume(n), CoroutineState::Yielded(n * (n + 1) / 2));
            assert_eq!(poll(&mut moving.1), if n < 4 { Poll::Pending } else { Poll::Ready(4) });
            moving
        });
        moving = turn.join().unwrap();
    }
}

#[test]
fn a_coroutine_that_is_running_when_its_thread_ends_is_left_alone() {
    thread_local!(static HOME: std::cell::RefCell<Option<Generator<()>>> = const { std::cell::RefCell::new(None) });
    let ending = thread::spawn(|| {
        std::mem::forget(resume!(fiber(|main| {
            HOME.set(Some(Generator::new(|_| {
                let _never = fiber_test_support::OnDrop::new(|| std::process::abort());
                drop(resume!(main));
            })));
            HOME.with_borrow_mut(|generator| generator.as_mut().unwrap().next());
            unreachable!()
        })));
    });
    ending.join().unwrap();
}
