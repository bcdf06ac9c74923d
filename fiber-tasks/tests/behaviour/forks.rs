//! `install`, `join` and `scope` in a pool.

use std::cell::Cell;
use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};
use std::thread;

use async_channel::bounded;
use fiber_tasks::pool::{self, Pool, Scope, join};
use fiber_tasks::{run, sleep, task_local, wait, yield_now};
use fiber_test_support::{OnDrop, panic_of};

use crate::{AGES, MOMENT};

pub(crate) fn in_pools(test: impl Fn(&Pool)) {
    (1..=3).for_each(|threads| test(&Pool::new(threads).unwrap()));
}

pub(crate) fn fail(message: &str) {
    panic!("{message}");
}

/// Shows that a borrower has started, and that it ended before its borrow did.
#[derive(Default)]
pub(crate) struct Borrower {
    started: AtomicBool,
    ended: AtomicBool,
}

impl Borrower {
    /// Blocks until it is cancelled, and then takes its time.
    pub(crate) fn hang(&self) {
        let _end = OnDrop::new(|| {
            sleep(2 * MOMENT);
            self.ended.store(true, SeqCst);
        });
        self.started.store(true, SeqCst);
        sleep(AGES);
    }

    pub(crate) fn await_start(&self) {
        while !self.has_started() {
            sleep(MOMENT);
        }
    }

    pub(crate) fn has_started(&self) -> bool {
        self.started.load(SeqCst)
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ended.load(SeqCst)
    }
}

pub(crate) fn sum(numbers: &[u64], leaf: &(impl Fn() + Sync)) -> u64 {
    if let [number] = numbers {
        leaf();
        return *number;
    }
    let (left, right) = numbers.split_at(numbers.len() / 2);
    let (left, right) = join(|| sum(left, leaf), || sum(right, leaf));
    left + right
}

#[test]
fn a_recursion_adds_up_whether_or_not_its_leaves_block() {
    let numbers: Vec<u64> = (0..1000).collect();
    in_pools(|pool| {
        for leaf in [|| (), yield_now, || sleep(MOMENT)] {
            assert_eq!(pool.install(|| sum(&numbers, &leaf)), 499_500);
        }
    });
}

#[test]
fn a_half_costs_a_task_only_if_the_other_blocks() {
    task_local!(static IS_CALLER: Cell<bool> = Cell::new(false));
    Pool::new(1).unwrap().install(|| {
        IS_CALLER.with(|is_caller| is_caller.set(true));
        assert!(join(|| (), || IS_CALLER.with(Cell::get)).1);
        let (sender, receiver) = bounded(1);
        let (is_caller, _) =
            join(|| wait(receiver.recv()), || sender.try_send(IS_CALLER.with(Cell::get)));
        assert_eq!(is_caller, Ok(false));
    });
}

#[test]
fn a_long_computation_on_one_thread_stays_in_order() {
    let next = AtomicUsize::new(0);
    let visit = |n| (thread::sleep(MOMENT / 4), assert_eq!(next.fetch_add(1, SeqCst), n)).0;
    let all = || pool::for_each(0..20, |n| join(|| visit(2 * n), || visit(2 * n + 1)).0);
    Pool::new(1).unwrap().install(all);
}

/// Each party blocks its whole thread, so only thieves can bring the others.
#[test]
fn idle_threads_take_halves_at_any_depth() {
    fn descend(depth: u32, meeting: &Barrier) {
        let meet = || _ = meeting.wait();
        match depth {
            0 => join(|| _ = join(meet, meet), meet),
            _ => join(|| descend(depth - 1, meeting), || ()),
        };
    }
    let pool = Pool::builder().threads(3).stack_size(1 << 20).build().unwrap();
    for (round, depth) in [0, 10, 300].repeat(10).into_iter().enumerate() {
        // The thieves are asleep, or on their way to it.
        thread::sleep(MOMENT * round as u32 / 10);
        pool.install(|| descend(depth, &Barrier::new(3)));
    }
}

/// A busy thread hides its deeper halves until another wants work.
#[test]
fn a_long_run_of_joins_still_shares_deep_halves() {
    fn descend(depth: u32, bottom: &(impl Fn() + Sync)) {
        if depth == 0 { bottom() } else { join(|| descend(depth - 1, bottom), || ()).0 }
    }
    let (pool, meeting, stolen) = (Pool::new(2).unwrap(), Barrier::new(2), AtomicBool::new(false));
    let keep_joining = || {
        meeting.wait();
        while !stolen.load(SeqCst) {
            join(thread::yield_now, || ());
        }
    };
    let first = || {
        meeting.wait();
        (0..2000).for_each(|_| join(|| (), || ()).0);
        descend(20, &|| join(keep_joining, || stolen.store(true, SeqCst)).0);
    };
    pool.install(|| join(first, || (meeting.wait(), meeting.wait())));
}

#[test]
fn many_small_joins_run_each_leaf_once() {
    let (numbers, leaves): (Vec<u64>, _) = ((0..5000).collect(), AtomicUsize::new(0));
    let leaf = || _ = (leaves.fetch_add(1, SeqCst) % 3001 == 0).then(yield_now);
    in_pools(|pool| {
        (0..20).for_each(|_| assert_eq!(pool.install(|| sum(&numbers, &leaf)), 12_497_500));
        assert_eq!(leaves.swap(0, SeqCst), 100_000);
    });
}

#[test]
fn a_chain_of_any_length_runs_each_half_once() {
    fn chain(length: usize, runs: &[AtomicUsize], bottom: fn()) {
        match length {
            0 => bottom(),
            _ => {
                _ = join(
                    || chain(length - 1, runs, bottom),
                    || runs[length - 1].fetch_add(1, SeqCst),
                )
            }
        }
    }
    for threads in [1, 2] {
        // On s390x and powerpc64 even the smallest frame is large.
        let pool = Pool::builder().threads(threads).stack_size(8 << 20).build().unwrap();
        let runs = [const { AtomicUsize::new(0) }; 700];
        pool.install(|| [|| (), || sleep(MOMENT)].map(|bottom| chain(runs.len(), &runs, bottom)));
        assert!(runs.iter().all(|count| count.load(SeqCst) == 2));
    }
}

#[test]
fn halves_may_wait_for_each_other() {
    in_pools(|pool| {
        let (sender, receiver) = bounded(1);
        let produce = move || (0..100).for_each(|n| wait(sender.send(n)).unwrap());
        let consume = || std::iter::from_fn(|| wait(receiver.recv()).ok()).sum::<u32>();
        assert_eq!(pool.install(|| join(consume, produce)).0, 4950);
    });
}

#[test]
#[cfg(feature = "net")]
fn halves_and_jobs_may_block_on_sockets() {
    use std::io::{Read, Write, copy};

    use fiber_tasks::net::{TcpListener, TcpStream};

    fn echo<'scope>(s: &'scope Scope<'scope, '_>, listener: &TcpListener) {
        for stream in listener.incoming().take(8).map(Result::unwrap) {
            s.spawn(move || _ = copy(&mut &stream, &mut &stream).unwrap());
        }
    }
    in_pools(|pool| {
        let mut replies = [[0; 2]; 8];
        pool.install(|| {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let address = listener.local_addr().unwrap();
            let ask = |index: usize, reply: &mut [u8; 2]| {
                let mut stream = TcpStream::connect(address).unwrap();
                stream.write_all(&[index as u8; 2]).unwrap();
                stream.read_exact(reply).unwrap();
            };
            join(
                || pool::scope(|s| echo(s, &listener)),
                || pool::for_each_indexed(&mut replies, ask),
            );
        });
        assert_eq!(replies, std::array::from_fn(|index| [index as u8; 2]));
    });
}

#[test]
fn install_nests_within_a_pool_and_between_pools() {
    let (first, second) = (Pool::new(1).unwrap(), Pool::new(1).unwrap());
    let id = || thread::current().id();
    let (outer, (middle, inner)) =
        first.install(|| (id(), second.install(|| (id(), first.install(|| first.install(id))))));
    assert!(outer == inner && outer != middle && outer != id());
}

#[test]
fn a_scope_waits_for_jobs_of_jobs_and_of_other_threads() {
    fn visit<'scope>(s: &'scope Scope<'scope, '_>, id: u32, seen: &'scope Mutex<HashSet<u32>>) {
        sleep(MOMENT);
        assert!(seen.lock().unwrap().insert(id));
        if id < 64 {
            (0..2).for_each(|bit| s.spawn(move || visit(s, 2 * id + bit, seen)));
        }
    }
    in_pools(|pool| {
        let seen = Mutex::default();
        pool.install(|| {
            pool::scope(|s| thread::scope(|t| _ = t.spawn(|| s.spawn(|| visit(s, 1, &seen)))))
        });
        assert_eq!(seen.into_inner().unwrap().len(), 127);
    });
}

#[test]
fn forking_outside_a_pool_is_named() {
    let forks: [fn(); 3] =
        [|| _ = join(|| (), || ()), || pool::scope(|_| ()), || pool::for_each(0..1, drop)];
    for fork in forks {
        assert!(panic_of(fork).contains("Pool::install"));
        assert!(run(|| panic_of(fork)).contains("Pool::install"));
    }
}
