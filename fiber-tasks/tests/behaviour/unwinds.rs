//! Destructors that block while their task unwinds. No result here may depend on what is inlined.

use std::cell::Cell;
use std::hint::black_box;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{process, thread};

use fiber_context::Generator;
use fiber_tasks::pool::{self, Pool};
use fiber_tasks::{
    Builder, TaskCancelled, is_cancellation, run, scope, select, shared, sleep, spawn,
    spawn_blocking, timeout, uninterrupted, yield_now,
};
use fiber_test_support::{END_OF_CHILD, Log, OnDrop, expect_abort, isolated};

use crate::{AGES, MOMENT, fail, hang, settle};

/// Its destructor is inlined into the landing pad, along with the catch of whatever it calls.
struct Inlined<F: FnMut()>(F);

impl<F: FnMut()> Drop for Inlined<F> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0();
    }
}

/// Has a destructor call `cleanup` during each kind of unwind. That must call its argument twice.
#[inline(always)]
fn check_under_each_unwind(cleanup: impl Fn(&(dyn Fn() + Sync)) + Copy + Send + Sync + 'static) {
    let steps = Arc::new(AtomicUsize::new(0));
    let guard = || {
        let steps = Arc::clone(&steps);
        Inlined(move || cleanup(&|| (sleep(MOMENT), _ = steps.fetch_add(1, Relaxed)).1))
    };
    let pool = Pool::new(2).unwrap();
    pool.install(|| {
        let cancelled = guard();
        let task = spawn(|| (cancelled, hang()).1);
        yield_now();
        task.cancel();
        assert!(task.join().unwrap_err().is::<TaskCancelled>());
        assert!(timeout(MOMENT, || (guard(), hang()).1).is_err());
        // The timeout ends while its closure is unwinding for other reasons.
        let late = || thread::sleep(2 * MOMENT);
        let panics = || timeout(MOMENT, || (guard(), late(), fail()).1);
        assert!(catch_unwind(AssertUnwindSafe(panics)).unwrap_err().is::<&str>());
        let dropped = guard();
        let mut generator = Generator::new(|y| (dropped, y.suspend(())).1);
        generator.next();
        assert!(timeout(MOMENT, || (late(), drop(generator)).1).is_ok());
    });
    let (left, (started, has_started)) = (guard(), shared::channel(0));
    pool.spawn(move || (left, started.send(()), hang()).2);
    has_started.recv().unwrap();
    drop(pool);
    assert_eq!(steps.load(Relaxed), 5 * 2);
}

#[test]
fn a_destructor_may_block() {
    check_under_each_unwind(|step| (step(), step()).1);
}

#[test]
fn a_destructor_may_block_inside_a_catch_of_its_own() {
    check_under_each_unwind(|step| (0..2).for_each(|_| _ = catch_unwind(AssertUnwindSafe(step))));
}

#[test]
fn a_destructor_may_fork() {
    check_under_each_unwind(|step| _ = pool::join(step, step));
    check_under_each_unwind(|step| pool::scope(|s| (s.spawn(step), step()).1));
    check_under_each_unwind(|step| pool::for_each(0..2, |_| step()));
}

#[test]
fn a_destructor_may_use_a_scope_a_timeout_and_a_generator() {
    check_under_each_unwind(|step| scope(|s| (s.spawn(step), step()).1));
    check_under_each_unwind(|step| {
        assert!(timeout(AGES, step).is_ok() && timeout(MOMENT, hang).is_err());
        step();
    });
    check_under_each_unwind(|step| {
        let steps = |y: &fiber_context::Yielder<(), ()>| (step(), y.suspend(()), step()).2;
        assert_eq!(fiber_context::scope(|s| s.generator(steps).count()), 1);
    });
}

#[test]
fn a_destructor_may_block_at_each_of_many_depths() {
    fn descend(depth: u32, ended: &Cell<u32>) {
        let _guard = Inlined(|| (yield_now(), ended.update(|count| count + 1)).1);
        if depth > 1 { descend(black_box(depth - 1), ended) } else { hang() }
    }
    let deep = || {
        let ended = Cell::new(0);
        assert!(timeout(MOMENT, || descend(4000, &ended)).is_err());
        ended.get()
    };
    let builder = Builder::new().stack_size(8 << 20);
    assert_eq!(run(|| builder.spawn(deep).unwrap().join().unwrap()), 4000);
}

#[test]
fn each_of_many_jobs_may_catch_the_cancellation() {
    let log = Log::default();
    let seen = log.clone();
    run(|| {
        let job = move |_| seen.push(is_cancellation(&catch_unwind(hang).unwrap_err()));
        spawn(|| (0..1000).for_each(job));
        yield_now();
    });
    assert_eq!(log.take(), ["true"; 1000]);
}

#[test]
fn a_panic_is_no_cancellation() {
    assert!(!is_cancellation(&catch_unwind(|| resume_unwind(Box::new("plain"))).unwrap_err()));
}

#[test]
fn a_task_whose_own_unwind_is_over_can_be_cancelled_by_anothers_destructor() {
    isolated(|| {
        run(|| {
            let (release, released) = shared::channel::<()>(0);
            let (finished, has_finished) = shared::channel::<()>(0);
            let worker = spawn(move || {
                _ = timeout(MOMENT, || (OnDrop::new(|| _ = released.recv()), hang()).1);
                drop(finished);
                Generator::<()>::new(|_| hang()).count();
            });
            while !thread::panicking() {
                sleep(MOMENT);
            }
            let stop_worker = OnDrop::new(move || {
                drop(release);
                _ = has_finished.recv();
                worker.cancel();
                assert!(worker.join().is_err());
            });
            assert!(timeout(MOMENT, || (stop_worker, hang()).1).is_err());
        });
    });
}

#[test]
fn a_timeout_in_a_suspended_generator_spares_its_task() {
    let host_call = |y: &fiber_context::Yielder<(), ()>| y.on_resumer_stack(|| sleep(MOMENT));
    run(|| {
        let mut suspended = Generator::new(|y| _ = timeout(MOMENT, || y.suspend(())));
        suspended.next();
        sleep(3 * MOMENT);
        let nested = Generator::new(move |y| y.suspend(Generator::new(host_call).count()));
        assert!(nested.eq([0]));
    });
}

#[test]
fn an_exit_while_another_task_forks_runs_no_dead_frame() {
    thread_local!(static LAST: OnDrop<fn()> = OnDrop::new(|| {
        spawn_blocking(|| thread::sleep(50 * MOMENT)).join().unwrap();
    }));
    isolated(|| {
        let builder = Pool::builder().threads(1);
        let pool = builder.around_thread(|thread| LAST.with(|_| thread.run())).build().unwrap();
        pool.spawn(|| {
            loop {
                let data = black_box([7_u8; 64]);
                pool::join(yield_now, || (data != [7; 64]).then(process::abort));
                sleep(MOMENT);
            }
        });
        pool.spawn(|| {
            sleep(5 * MOMENT);
            println!("{END_OF_CHILD}");
            process::exit(0)
        });
        loop {
            thread::sleep(MOMENT);
            pool.spawn(|| ());
        }
    });
}

#[test]
fn an_uninterrupted_call_finishes_and_the_cancellation_follows() {
    let log = Log::default();
    run(|| {
        scope(|s| {
            let task = s.spawn(|| {
                log.push(uninterrupted(|| (sleep(2 * MOMENT), timeout(MOMENT, hang)).1.is_err()));
                hang();
            });
            yield_now();
            task.cancel();
            assert!(task.join().unwrap_err().is::<TaskCancelled>());
        });
    });
    assert_eq!(log.take(), ["true"]);
}

#[test]
fn an_uninterrupted_call_yields_only_where_it_must() {
    run(|| {
        let other = spawn(|| ());
        let (sender, receiver) = fiber_tasks::sync::channel(1);
        uninterrupted(|| {
            for n in 0..10_000 {
                sender.send(n).unwrap();
                select! { value = recv(receiver) => assert_eq!(value, Ok(n)) }
            }
        });
        assert!(!other.is_finished());
    });
}

#[test]
fn an_uninterrupted_call_in_a_suspended_generator_shields_nothing() {
    run(|| {
        let mut suspended = Generator::new(|y| uninterrupted(|| y.suspend(())));
        assert!(timeout(MOMENT, || (suspended.next(), hang())).is_err());
    });
}

#[test]
fn an_uninterrupted_wait_that_cannot_end_aborts_with_the_cause() {
    expect_abort("uninterrupted", || run(|| (spawn(|| uninterrupted(hang)), settle()).1));
}
