//! Round trips between a caller and fibers that add one to a `u64`.

use std::hint::black_box;
use std::time::Duration;

use corosensei::{Coroutine as Peer, CoroutineResult, Yielder as PeerYielder};
use fiber_context::{Coroutine, CoroutineState, Fiber, Yielder, resume};

use crate::{Workload, count, timed};

pub(crate) const PING_PONG: &str = "ping-pong with a u64";

pub(crate) fn workloads() -> Vec<Workload> {
    fn in_turn<const N: usize>(name: &'static str) -> Workload {
        Workload::new(name, &[("fiber-context", many::<N>), ("corosensei", peer_many::<N>)])
    }
    vec![
        Workload::new(
            PING_PONG,
            &[
                ("fiber-context", ping_pong),
                ("fiber-context, Coroutine", coroutine_ping_pong),
                ("indirect call and return", indirect_call),
                ("corosensei", peer_ping_pong),
                ("generator", generator_ping_pong),
            ],
        ),
        Workload::new(
            "both sides switch inside non-inlined calls",
            &[("fiber-context", inside_calls), ("corosensei", peer_inside_calls)],
        ),
        in_turn::<8>("8 fibers in turn"),
        in_turn::<64>("64 fibers in turn"),
        in_turn::<512>("512 fibers in turn"),
        in_turn::<10_000>("10,000 fibers in turn"),
    ]
}

/// As [`count`], with each of `fibers` in turn.
#[inline(always)]
fn count_in_turn<T>(
    rounds: u64,
    fibers: &mut [T],
    mut step: impl FnMut(&mut T, u64) -> u64,
) -> Duration {
    fibers.iter_mut().for_each(|fiber| _ = step(fiber, 0));
    timed(|| {
        let mut n = 0;
        while n < rounds {
            let turn = fibers.len().min((rounds - n) as usize);
            n = fibers[..turn].iter_mut().fold(n, |n, fiber| step(fiber, n));
        }
        assert_eq!(n, rounds);
    })
}

/// A fiber that adds one to each value.
fn echo() -> Fiber<u64> {
    Fiber::new(|mut caller, mut n: u64| {
        loop {
            n = resume!(&mut caller, n + 1);
        }
    })
}

fn ping_pong(rounds: u64) -> Duration {
    let mut fiber = Some(echo());
    count(rounds, move |n| resume!(&mut fiber, n))
}

fn many<const N: usize>(rounds: u64) -> Duration {
    let mut fibers: Vec<_> = (0..N).map(|_| Some(echo())).collect();
    count_in_turn(rounds, &mut fibers, |fiber, n| resume!(&mut *fiber, n))
}

#[inline(always)]
fn step(coroutine: &mut Coroutine<u64, u64, ()>, n: u64) -> u64 {
    match coroutine.resume(n) {
        CoroutineState::Yielded(n) => n,
        CoroutineState::Complete(()) => unreachable!(),
    }
}

fn coroutine_ping_pong(rounds: u64) -> Duration {
    let mut coroutine = Coroutine::new(|y, mut n: u64| {
        loop {
            n = y.suspend(n + 1);
        }
    });
    count(rounds, move |n| step(&mut coroutine, n))
}

fn inside_calls(rounds: u64) -> Duration {
    #[inline(never)]
    fn resume(coroutine: &mut Coroutine<u64, u64, ()>, n: u64) -> u64 {
        step(coroutine, n)
    }
    #[inline(never)]
    fn suspend(y: &Yielder<u64, u64>, n: u64) -> u64 {
        y.suspend(n)
    }
    let mut coroutine = Coroutine::new(|y, mut n: u64| {
        loop {
            n = suspend(y, n + 1);
        }
    });
    count(rounds, move |n| resume(&mut coroutine, n))
}

fn indirect_call(rounds: u64) -> Duration {
    count(rounds, black_box((|n| n + 1) as fn(u64) -> u64))
}

fn peer_echo() -> Peer<u64, u64, ()> {
    Peer::new(|y, mut n: u64| {
        loop {
            n = y.suspend(n + 1);
        }
    })
}

#[inline(always)]
fn peer_step(coroutine: &mut Peer<u64, u64, ()>, n: u64) -> u64 {
    match coroutine.resume(n) {
        CoroutineResult::Yield(n) => n,
        CoroutineResult::Return(()) => unreachable!(),
    }
}

fn peer_ping_pong(rounds: u64) -> Duration {
    let mut coroutine = peer_echo();
    count(rounds, move |n| peer_step(&mut coroutine, n))
}

fn peer_many<const N: usize>(rounds: u64) -> Duration {
    let mut coroutines: Vec<_> = (0..N).map(|_| peer_echo()).collect();
    count_in_turn(rounds, &mut coroutines, peer_step)
}

fn peer_inside_calls(rounds: u64) -> Duration {
    #[inline(never)]
    fn resume(coroutine: &mut Peer<u64, u64, ()>, n: u64) -> u64 {
        peer_step(coroutine, n)
    }
    #[inline(never)]
    fn suspend(y: &PeerYielder<u64, u64>, n: u64) -> u64 {
        y.suspend(n)
    }
    let mut coroutine = Peer::new(|y, mut n: u64| {
        loop {
            n = suspend(y, n + 1);
        }
    });
    count(rounds, move |n| resume(&mut coroutine, n))
}

fn generator_ping_pong(rounds: u64) -> Duration {
    let mut generator = generator::Gn::<u64>::new_scoped_local(|mut scope| {
        let mut n = scope.get_yield().unwrap_or(0);
        loop {
            // SAFETY: the closure borrows nothing, and stays on this thread.
            n = unsafe { scope.yield_unsafe(n + 1) }.unwrap_or(0);
        }
    });
    count(rounds, move |n| generator.send(n))
}
