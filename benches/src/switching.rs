//! Round trips between a caller and fibers that add one to a `u64`.

use std::hint::black_box;
use std::time::Duration;

use corosensei::{Coroutine as Peer, CoroutineResult, Yielder as PeerYielder};
use fiber_context::{Coroutine, CoroutineState, Fiber, Yielder, resume};

use crate::placement::{Unique, count_at, keep_apart, place, placed};
use crate::{Workload, count, timed};

pub(crate) const PING_PONG: &str = "ping-pong with a u64";

pub(crate) fn workloads() -> Vec<Workload> {
    fn in_turn<const N: usize>(name: &'static str) -> Workload {
        Workload::placed(
            name,
            &[("fiber-context", placed!(many, N)), ("corosensei", placed!(peer_many, N))],
        )
    }
    vec![
        Workload::placed(
            PING_PONG,
            &[
                ("fiber-context", placed!(ping_pong)),
                ("fiber-context, Coroutine", placed!(coroutine_ping_pong)),
                ("indirect call and return", placed!(indirect_call)),
                ("corosensei", placed!(peer_ping_pong)),
                ("generator", &[generator_ping_pong]),
            ],
        ),
        Workload::new(
            "both sides switch inside non-inlined calls",
            &[("fiber-context", inside_calls), ("corosensei", peer_inside_calls)],
        ),
        Workload::placed(
            "a call on the resumer's stack",
            &[
                ("fiber-context", placed!(host_calls, 1000)),
                ("corosensei", placed!(peer_host_calls, 1000)),
            ],
        ),
        Workload::placed(
            "a resume, and one call on the resumer's stack",
            &[
                ("fiber-context", placed!(host_calls, 1)),
                ("corosensei", placed!(peer_host_calls, 1)),
            ],
        ),
        in_turn::<8>("8 fibers in turn"),
        in_turn::<512>("512 fibers in turn"),
        // Bound by the caches, not by where the code lies.
        Workload::new(
            "10,000 fibers in turn",
            &[("fiber-context", many::<0, 0, 10_000>), ("corosensei", peer_many::<0, 0, 10_000>)],
        ),
    ]
}

/// As [`count`], with each of `fibers` in turn.
#[inline(always)]
fn count_in_turn<const A: usize, T>(
    rounds: u64,
    fibers: &mut [T],
    mut step: impl FnMut(&mut T, u64) -> u64,
) -> Duration {
    // One function for the first turn too, so that a peer's `resume` has one caller.
    #[inline(never)]
    fn turns<const A: usize, T>(
        rounds: u64,
        fibers: &mut [T],
        step: &mut impl FnMut(&mut T, u64) -> u64,
    ) {
        let mut n = 0;
        place::<A>();
        while n < rounds {
            let turn = fibers.len().min((rounds - n) as usize);
            n = fibers[..turn].iter_mut().fold(n, |n, fiber| step(fiber, n));
        }
        assert_eq!(n, rounds);
    }
    turns::<A, T>(fibers.len() as u64, fibers, &mut step);
    timed(|| turns::<A, T>(rounds, fibers, &mut step))
}

/// A fiber that adds one to each value.
fn echo<const A: usize, const B: usize>() -> Fiber<u64> {
    Fiber::new(|mut caller, mut n: u64| {
        keep_apart::<A, B>();
        place::<B>();
        loop {
            n = resume!(&mut caller, n + 1);
        }
    })
}

fn ping_pong<const A: usize, const B: usize>(rounds: u64) -> Duration {
    let mut fiber = Some(echo::<A, B>());
    count_at::<A>(rounds, move |n| resume!(&mut fiber, n))
}

fn many<const A: usize, const B: usize, const N: usize>(rounds: u64) -> Duration {
    let mut fibers: Vec<_> = (0..N).map(|_| Some(echo::<A, B>())).collect();
    count_in_turn::<A, _>(rounds, &mut fibers, |fiber, n| resume!(&mut *fiber, n))
}

#[inline(always)]
fn step(coroutine: &mut Coroutine<u64, u64, ()>, n: u64) -> u64 {
    match coroutine.resume(n) {
        CoroutineState::Yielded(n) => n,
        CoroutineState::Complete(()) => unreachable!(),
    }
}

fn coroutine_ping_pong<const A: usize, const B: usize>(rounds: u64) -> Duration {
    let mut coroutine = Coroutine::new(|y, mut n: u64| {
        keep_apart::<A, B>();
        place::<B>();
        loop {
            n = y.suspend(n + 1);
        }
    });
    count_at::<A>(rounds, move |n| step(&mut coroutine, n))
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

/// A round is one call, and each resume makes `CALLS` of them.
fn host_calls<const A: usize, const B: usize, const CALLS: usize>(rounds: u64) -> Duration {
    let mut guest = Coroutine::new(|y, mut n: u64| {
        keep_apart::<A, B>();
        place::<B>();
        loop {
            let sum = (0..CALLS).fold(0, |sum, _| y.on_resumer_stack(|| black_box(sum + 1)));
            n = y.suspend(n + sum / CALLS as u64);
        }
    });
    per_call::<CALLS>(rounds, |resumes| count_at::<A>(resumes, move |n| step(&mut guest, n)))
}

fn peer_host_calls<const A: usize, const B: usize, const CALLS: usize>(rounds: u64) -> Duration {
    let mut guest = Peer::<_, _, [Unique<A, B, 2>; CALLS]>::new(|y, mut n: u64| {
        keep_apart::<A, B>();
        place::<B>();
        loop {
            let sum = (0..CALLS).fold(0, |sum, _| y.on_parent_stack(|| black_box(sum + 1)));
            n = y.suspend(n + sum / CALLS as u64);
        }
    });
    per_call::<CALLS>(rounds, |resumes| count_at::<A>(resumes, move |n| peer_step(&mut guest, n)))
}

#[inline(always)]
fn per_call<const CALLS: usize>(calls: u64, run: impl FnOnce(u64) -> Duration) -> Duration {
    let resumes = calls.div_ceil(CALLS as u64);
    run(resumes).mul_f64(calls as f64 / (resumes * CALLS as u64) as f64)
}

fn indirect_call<const A: usize, const B: usize>(rounds: u64) -> Duration {
    count_at::<A>(rounds, black_box((|n| n + 1) as fn(u64) -> u64))
}

fn peer_echo<const A: usize, const B: usize, const WORK: usize>()
-> Peer<u64, u64, Unique<A, B, WORK>> {
    Peer::new(|y, mut n: u64| {
        keep_apart::<A, B>();
        place::<B>();
        loop {
            n = y.suspend(n + 1);
        }
    })
}

#[inline(always)]
fn peer_step<Return>(coroutine: &mut Peer<u64, u64, Return>, n: u64) -> u64 {
    match coroutine.resume(n) {
        CoroutineResult::Yield(n) => n,
        CoroutineResult::Return(_) => unreachable!(),
    }
}

fn peer_ping_pong<const A: usize, const B: usize>(rounds: u64) -> Duration {
    let mut coroutine = peer_echo::<A, B, 1>();
    count_at::<A>(rounds, move |n| peer_step(&mut coroutine, n))
}

fn peer_many<const A: usize, const B: usize, const N: usize>(rounds: u64) -> Duration {
    let mut coroutines: Vec<_> = (0..N).map(|_| peer_echo::<A, B, N>()).collect();
    count_in_turn::<A, _>(rounds, &mut coroutines, peer_step)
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
