//! Runs on a virtual clock, and the tests of time that they make exact.

use std::collections::BTreeSet;
use std::time::Duration;

use fiber_tasks::sync::{Semaphore, unbounded};
use fiber_tasks::{Ticker, now, run, scope, select, simulate, sleep, timeout, yield_now};
use fiber_test_support::{Log, isolated_then, panic_of};

use crate::{AGES, fail, hang};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn every_kind_of_timer_follows_the_virtual_clock() {
    simulate(0, || {
        let (start, (_open, silent)) = (now(), fiber_tasks::shared::unbounded::<()>());
        sleep(AGES);
        assert!(timeout(AGES, hang).is_err());
        assert!(Semaphore::new(0).acquire_timeout(AGES).is_err());
        assert!(silent.recv_timeout(AGES).is_err());
        select! { _ = deadline(now() + AGES) => () }
        assert_eq!(now() - start, 5 * AGES);
    });
    assert!(run(now) <= std::time::Instant::now(), "the real clock is back");
}

#[test]
fn a_seed_fixes_the_schedule_and_the_choices() {
    let history = |seed| {
        let log = &Log::default();
        simulate(seed, || {
            let [(_, left), (_, right)] = [(); 2].map(|()| unbounded::<()>());
            let work = &|name| {
                yield_now();
                log.push((name, select! { _ = recv(left) => 0, _ = recv(right) => 10 }).1 + name);
            };
            scope(|s| (0..6).for_each(|name| _ = s.spawn(move || work(name))));
        });
        log.take()
    };
    let histories = Vec::from_iter((0..20).map(history));
    assert!((0..20).map(history).eq(histories.clone()));
    assert!(BTreeSet::from_iter(histories).len() > 15);
}

#[test]
fn a_failure_and_a_deadlock_give_the_seed() {
    assert!(panic_of(|| simulate(41, hang)).contains("seed 41"));
    isolated_then(|| _ = panic_of(|| simulate(42, fail)), |child| _ = child.assert_says("seed 42"));
}

#[test]
fn a_ticker_does_not_drift_and_skips_what_it_has_missed() {
    simulate(0, || {
        let (start, mut ticker) = (now(), Ticker::new(10 * SECOND));
        let mut after = |work| {
            sleep(work * SECOND);
            (select! { due = tick(ticker) => due } - start).as_secs()
        };
        assert_eq!([3, 7, 0, 35, 0].map(&mut after), [10, 20, 30, 60, 70]);
    });
}
