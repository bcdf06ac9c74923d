//! Attempts to reach undefined behaviour, a wrong drop count or a hang from safe code.
#![forbid(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::hint::black_box;
use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::task::{Context, Wake, Waker};
use std::{any, mem, ptr, thread};

use fiber_context::stack::{ProtectedFixedSize, Segmented, with_room};
use fiber_context::{
    Builder, Coroutine, CoroutineState, Fiber, FiberFuture, Generator, Lend, LendRef,
    LendingCoroutine, Scope, SendFiber, SymmetricCoroutine, is_forced_unwind, resume, resume_with,
    scope, unwind_fiber,
};
use fiber_test_support::{
    Counted, Drops, Log, OnDrop, expect_abort, expect_death, isolated, panic_of,
};
use futures_lite::future::{yield_now, zip};

const OUT_OF_REACH: &str = "a scope ended while a fiber that borrows from it is unfinished";

/// More room than a default stack has.
const NEW_SEGMENT: usize = 4 << 20;

type Shared<T = Fiber> = Rc<Cell<Option<T>>>;

fn fiber(body: impl FnOnce(Fiber) -> Fiber + 'static) -> Fiber {
    Fiber::new(|caller, ()| (body(caller.unwrap()), ()))
}

fn holding<T: 'static>(local: T) -> Fiber {
    resume!(fiber(|caller| (local, resume!(caller).unwrap()).1)).unwrap()
}

fn swallow<T>(action: impl FnOnce() -> T) {
    assert!(is_forced_unwind(&panic::catch_unwind(AssertUnwindSafe(action)).err().unwrap()));
}

/// Runs `suspend` on a new fiber, after putting the handle of the calling stack in `slot`.
fn detach<'s>(s: &'s Scope<'s, '_>, slot: &'s Shared, suspend: impl FnOnce() + 's) {
    let _ = resume!(s.fiber(move |body, ()| {
        slot.set(body);
        suspend();
        (slot.take().unwrap(), ())
    }));
}

// Macros

#[test]
fn leaving_a_macro_argument_early_drops_the_handle_once() {
    let drops = Drops::default();
    let mut slot = Some(holding(drops.value()));
    let leave = |slot: &mut Option<Fiber>| Some(resume!(slot.take()?, black_box(None)?));
    let keep = |slot: &mut Option<Fiber>| {
        resume!(&mut *slot, black_box(None)?);
        Some(())
    };
    assert!(keep(&mut slot).is_none() && slot.is_some());
    assert!(leave(&mut slot).is_none());
    assert_eq!(drops.count(), 1);
}

// Futures

#[test]
fn a_nested_wait_does_not_use_up_the_wake_of_the_outer_one() {
    struct Flag(AtomicBool);
    impl Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Relaxed);
        }
    }
    let woken = Arc::new(Flag(AtomicBool::new(false)));
    let waker = Waker::from(woken.clone());
    let mut future = FiberFuture::new(|a| a.wait(zip(yield_now(), async { a.wait(yield_now()) })));
    while Pin::new(&mut future).poll(&mut Context::from_waker(&waker)).is_pending() {
        assert!(woken.0.swap(false, Relaxed), "pending, and nothing will wake it");
    }
}

// Yielders on other stacks

#[test]
fn a_body_that_runs_while_its_coroutine_is_suspended_cannot_suspend_again() {
    let (body, log) = (Shared::default(), Log::default());
    let (slot, inner) = (body.clone(), log.clone());
    let mut generator = Generator::new(move |y| {
        scope(|s| {
            let borrower = s.fiber(|body, ()| {
                slot.set(body);
                y.suspend(());
                (slot.take().unwrap(), ())
            });
            let main = resume!(borrower).unwrap();
            inner.push(panic_of(|| y.suspend(())));
            assert_eq!(resume!(main), None);
        });
    });
    generator.next();
    body.set(resume!(body.take().unwrap()));
    assert_eq!(generator.next(), None);
    assert_eq!(log.take(), ["used the yielder of a coroutine that is suspended"]);
}

#[test]
fn dropping_the_body_of_a_detached_coroutine_aborts() {
    expect_abort("suspended through its yielder", || {
        let body = Shared::default();
        let slot = body.clone();
        let mut generator = Generator::new(move |y| scope(|s| detach(s, &slot, || y.suspend(()))));
        generator.next();
        drop(body.take());
    });
}

#[test]
fn a_detached_body_cannot_free_what_is_on_loan() {
    expect_abort(OUT_OF_REACH, || {
        let body = Shared::default();
        let slot = body.clone();
        let mut lending = LendingCoroutine::<(), LendRef<str>, ()>::new(move |lender, ()| {
            let text = String::from("on loan");
            scope(|s| detach(s, &slot, || lender.suspend(&text)));
        });
        let loan = lending.resume(());
        let _ = resume!(body.take().unwrap());
        black_box(loan);
    });
}

#[test]
fn a_coroutine_suspended_by_a_fiber_is_dropped_with_it() {
    let log = Log::default();
    let inner = log.clone();
    let mut generator = Generator::new(move |y| {
        let _local = inner.on_drop("body");
        scope(|s| {
            let _ = resume!(s.fiber(|body, ()| {
                let _local = inner.on_drop("borrower");
                (body.unwrap(), y.suspend(()))
            }));
        });
    });
    generator.next();
    drop(generator);
    assert_eq!(log.take(), ["borrower", "body"]);
}

#[test]
fn dropping_an_inner_coroutine_does_not_swallow_the_unwind_of_the_outer_one() {
    let log = Log::default();
    let inner = log.clone();
    let mut outer = Generator::new(move |y| {
        scope(|s| {
            let mut flushing = s.generator(|own| {
                if own.try_suspend(()).is_err() {
                    y.suspend(());
                }
            });
            flushing.next();
        });
        inner.push("ran on after its drop");
    });
    outer.next();
    drop(outer);
    assert_eq!(log.take(), [""; 0]);
}

#[test]
fn a_detached_body_may_resume_and_drop_its_own_coroutine() {
    let (own, body, log) = (Shared::<Generator<()>>::default(), Shared::default(), Log::default());
    let (handle, slot, inner) = (own.clone(), body.clone(), log.clone());
    let mut generator = Generator::new(move |y| {
        scope(|s| {
            let main = resume!(s.fiber(|body, ()| {
                slot.set(body);
                (0..2).for_each(|_| y.suspend(()));
                (slot.take().unwrap(), ())
            }));
            let mut own = handle.take().unwrap();
            inner.push(format!("{:?}", own.next()));
            handle.set(Some(own));
            assert_eq!(resume!(main.unwrap()), None);
        });
    });
    generator.next();
    own.set(Some(generator));
    body.set(resume!(body.take().unwrap()));
    assert_eq!((own.take().unwrap().next(), log.take()), (None, vec!["Some(())".to_owned()]));
}

// The resumer's stack

#[test]
fn a_body_that_runs_while_its_resumers_stack_is_lent_cannot_go_back_to_it() {
    let log = Log::default();
    let inner = log.clone();
    let mut generator = Generator::new(move |outer| {
        scope(|s| {
            let mut borrower = s.generator(|y| {
                outer.on_resumer_stack(|| {
                    let (_local, canary) = (inner.on_drop("host"), black_box([7_u8; 4096]));
                    y.suspend(());
                    assert_eq!(black_box(&canary), &[7; 4096]);
                    y.suspend(());
                });
            });
            borrower.next();
            assert!(panic_of(|| outer.suspend(())).contains("`on_resumer_stack`"));
            outer.on_resumer_stack(|| black_box(&mut [0_u8; 8192]).fill(1));
            borrower.next();
            mem::forget(borrower);
        });
        outer.suspend(());
    });
    assert_eq!((generator.next(), log.take()), (Some(()), vec!["host".to_owned()]));
}

#[test]
fn two_coroutines_may_borrow_their_resumers_stacks_in_turn_and_be_dropped_there() {
    let drops = Drops::default();
    let inner = drops.clone();
    drop(resume!(fiber(|main| {
        let mut outer = Generator::<()>::new(move |outer| {
            scope(|s| {
                let mut nested = s.generator::<(), _>(|y| {
                    outer.on_resumer_stack(|| {
                        let _local = inner.value();
                        with_room(NEW_SEGMENT, || {
                            y.on_resumer_stack(|| {
                                drop((inner.value(), outer.on_resumer_stack(|| 1)))
                            });
                            drop((inner.value(), resume!(main)));
                        });
                    });
                });
                nested.next();
            });
        });
        outer.next();
        unreachable!()
    })));
    assert_eq!(drops.count(), 3);
}

#[test]
fn a_scope_cannot_end_while_a_fiber_is_on_the_resumers_stack() {
    expect_abort(OUT_OF_REACH, || {
        let mut generator = Generator::<()>::new(|y| {
            scope(|s| {
                mem::forget(resume!(s.fiber(|body, ()| {
                    (y.on_resumer_stack(|| resume!(body.unwrap()).unwrap()), ())
                })));
            });
        });
        generator.next();
    });
}

// Loans

struct Owned;

impl Lend for Owned {
    type Item<'a> = (&'a str, Counted);

    fn shorten<'short, 'long: 'short>(item: Self::Item<'long>) -> Self::Item<'short> {
        assert!(!item.0.is_empty(), "refused");
        item
    }
}

#[test]
fn a_panic_in_shorten_drops_the_loan_once_and_spares_the_coroutine() {
    let drops = Drops::default();
    let inner = drops.clone();
    let mut lending = LendingCoroutine::<(), Owned, ()>::new(move |lender, ()| {
        lender.suspend(("", inner.value()));
    });
    assert_eq!(panic_of(|| drop(lending.resume(()))), "refused");
    assert!(matches!(lending.resume(()), CoroutineState::Complete(())));
    assert_eq!(drops.count(), 1);
}

#[test]
fn loans_made_during_a_drop_are_each_dropped_once() {
    let drops = Drops::default();
    let inner = drops.clone();
    let mut lending = LendingCoroutine::<(), Owned, ()>::new(move |lender, ()| {
        for n in 0..5 {
            let _ = lender.try_suspend((&n.to_string(), inner.value()));
        }
    });
    drop(lending.resume(()));
    drop(lending);
    assert_eq!(drops.count(), 5);
}

#[test]
fn a_static_loan_from_a_leaked_coroutine_outlives_its_thread() {
    let lend = || {
        let lending = LendingCoroutine::<(), LendRef<[u8; 64]>, ()>::new(|lender, ()| {
            lender.suspend(&black_box([7; 64]));
        });
        Box::leak(Box::new(lending)).resume(())
    };
    let loan = thread::spawn(lend).join().unwrap();
    drop((0..300).map(|_| holding([0_u8; 400])).collect::<Vec<_>>());
    assert_eq!(loan, CoroutineState::Yielded(&[7; 64]));
}

// Scopes

#[test]
fn a_scope_closes_coroutines_that_are_leaked_while_it_closes() {
    fn leak<'s>(s: &'s Scope<'s, '_>, drops: &'s Drops, more: u32) {
        let mut generator = s.generator(move |y| {
            let _again = OnDrop::new(|| (0..more).for_each(|_| leak(s, drops, more - 1)));
            let _local = drops.value();
            y.suspend(());
        });
        generator.next();
        mem::forget(generator);
    }
    let drops = Drops::default();
    scope(|s| leak(s, &drops, 3));
    assert_eq!(drops.count(), 1 + 3 + 6 + 6);
}

#[test]
fn a_scoped_coroutine_that_refuses_to_end_aborts_the_scope() {
    expect_abort(OUT_OF_REACH, || {
        scope(|s| {
            let mut stubborn = s.generator(|y| {
                loop {
                    let _ = y.try_suspend(());
                }
            });
            stubborn.next();
            panic_of(|| drop(stubborn));
        });
    });
}

#[test]
fn a_scope_cannot_end_under_a_running_coroutine() {
    expect_abort(OUT_OF_REACH, || {
        scope(|s| {
            let running = s.symmetric_coroutine(|_, main: Fiber| drop(resume!(main)));
            let peer = running.sibling();
            mem::forget(running);
            mem::forget(resume!(fiber(move |main| {
                SymmetricCoroutine::new(move |y, main| drop(y.yield_to(&peer, main))).call(main);
                unreachable!()
            })));
        });
    });
}

#[test]
fn a_peer_that_escapes_its_scope_is_finished() {
    let peer = scope(|s| {
        let leaked = Box::leak(Box::new(s.symmetric_coroutine(|y, ()| y.suspend())));
        leaked.call(());
        leaked.sibling()
    });
    let outsider = SymmetricCoroutine::new(move |y, ()| y.yield_to(&peer, ()));
    assert!(panic_of(|| outsider.call(())).contains("has finished"));
}

#[test]
fn a_fiber_dropped_while_its_scope_closes_still_closes_the_rest() {
    let log = Log::default();
    let inner = log.clone();
    drop(resume!(fiber(move |main| {
        scope(|s| {
            let older = inner.on_drop("older");
            mem::forget(s.generator::<(), _>(|_| drop(older)));
            let pause = OnDrop::new(|| drop(resume!(main)));
            mem::forget(s.generator::<(), _>(|_| drop(pause)));
        });
        unreachable!()
    })));
    assert_eq!(log.take(), ["older"]);
}

/// On a thread's own stack the same scope passes the panic on.
#[test]
fn a_scoped_fibers_panic_comes_out_of_a_scope_that_is_on_a_fiber() {
    let log = Log::default();
    let inner = log.clone();
    let owner = fiber(move |main| {
        let _local = inner.on_drop("owner");
        scope(|s| {
            let second: Fiber = s.fiber(|first, ()| {
                let (_local, _first) = (inner.on_drop("second"), first);
                panic!("inner")
            });
            let _ = resume!(s.fiber(|owner, ()| {
                let (_local, _owner) = (inner.on_drop("first"), owner);
                (resume!(second).unwrap(), ())
            }));
        });
        main
    });
    assert_eq!(panic_of(|| resume!(owner)), "inner");
    assert_eq!(log.take(), ["first", "second", "owner"]);
}

// Symmetric coroutines

#[test]
fn a_symmetric_coroutine_may_drop_its_own_handle_and_yield_on() {
    let (own, drops) = (Shared::<SymmetricCoroutine>::default(), Drops::default());
    let sibling = SymmetricCoroutine::new(|_, _: Counted| unreachable!());
    let (slot, inner, next) = (own.clone(), drops.clone(), sibling.sibling());
    let dropped = SymmetricCoroutine::new(move |y, ()| {
        let _local = inner.value();
        drop(slot.take());
        y.yield_to(&next, inner.value());
    });
    let peer = dropped.sibling();
    own.set(Some(dropped));
    SymmetricCoroutine::new(move |y, ()| y.yield_to(&peer, ())).call(());
    assert_eq!((drops.count(), sibling.is_finished()), (2, false));
}

#[test]
fn a_refused_yield_to_spares_the_sibling() {
    let body = Shared::default();
    let sibling = SymmetricCoroutine::new(|_, ()| {});
    let (slot, next) = (body.clone(), sibling.sibling());
    let detached = SymmetricCoroutine::new(move |y, ()| {
        scope(|s| {
            let main = resume!(s.fiber(|body, ()| {
                slot.set(body);
                y.suspend();
                (slot.take().unwrap(), ())
            }));
            assert!(panic_of(|| y.yield_to(&next, ())).contains("is suspended"));
            assert_eq!(resume!(main.unwrap()), None);
        });
    });
    detached.call(());
    body.set(resume!(body.take().unwrap()));
    detached.call(());
    sibling.call(());
}

// Unwinding

#[test]
fn a_second_unwind_fiber_drops_the_first_heir_and_its_value() {
    let drops = Drops::default();
    let (inner, captured) = (drops.clone(), drops.value());
    let first = Fiber::<Counted, ()>::new(move |_, _| unreachable!("{captured:?}"));
    let ended = resume!(fiber(move |main| {
        swallow(|| unwind_fiber(first, inner.value()));
        unwind_fiber(main, ())
    }));
    assert_eq!((ended, drops.count()), (None, 2));
}

#[test]
fn unwind_fiber_cannot_steal_the_turn_of_a_dropper() {
    let drops = Drops::default();
    let target = holding(drops.value());
    drop(resume!(fiber(|main| {
        swallow(|| resume!(main));
        unwind_fiber(target, ())
    })));
    assert_eq!(drops.count(), 1);
}

#[test]
fn an_unstarted_fiber_dropped_inside_an_injection_drops_both_closures() {
    let drops = Drops::default();
    let (entry, injected) = (drops.value(), drops.value());
    let unstarted = fiber(move |caller| (entry, caller).1);
    drop(resume_with!(unstarted, move |main| (injected, resume!(main, ())).1));
    assert_eq!(drops.count(), 2);
}

#[test]
fn an_injection_that_drops_its_sender_unwinds_the_frame_that_it_came_from() {
    let (main, drops) = (Shared::default(), Drops::default());
    let (slot, captured) = (main.clone(), (drops.value(), [7_u8; 300]));
    let target = holding(());
    let ended = resume!(fiber(move |caller| {
        slot.set(Some(caller));
        let _ = resume_with!(target, move |sender| {
            drop(sender);
            drop(holding([0_u8; 400]));
            let whole = captured;
            assert_eq!(whole.1, [7; 300]);
            (main.take(), ())
        });
        unreachable!()
    }));
    assert_eq!((ended, drops.count()), (None, 1));
}

#[test]
fn a_cancellation_kept_for_later_unwinds_a_live_coroutine_once() {
    let (kept, drops) = (Shared::default(), Drops::default());
    let (slot, local) = (kept.clone(), drops.value());
    Generator::new(move |y| slot.set(y.try_suspend(()).err())).next();
    let mut live = Generator::<()>::new(move |_| {
        let _local = local;
        with_room(NEW_SEGMENT, || kept.take().unwrap().unwind())
    });
    swallow(|| live.next());
    assert_eq!((live.next(), drops.count()), (None, 1));
}

#[test]
fn dropping_a_fiber_that_is_suspended_in_its_own_unwinding_aborts() {
    expect_abort("panic in a destructor during cleanup", || {
        drop(resume!(fiber(|main| {
            let _pause = OnDrop::new(|| drop(resume!(main)));
            panic!("paused")
        })));
    });
}

// Stacks, values and threads

#[test]
fn a_drop_unwinds_through_segments_and_coroutines_in_turn() {
    fn descend(depth: u32, main: Fiber, drops: Drops) {
        let _local = drops.value();
        if depth == 0 {
            return drop(resume!(main));
        }
        let mut next = Generator::<()>::new(move |_| descend(depth - 1, main, drops));
        with_room(NEW_SEGMENT, || next.next());
    }
    let drops = Drops::default();
    let inner = drops.clone();
    drop(resume!(fiber(|main| {
        descend(50, main, inner);
        unreachable!()
    })));
    assert_eq!(drops.count(), 51);
}

#[test]
fn absurd_segment_sizes_work_or_panic() {
    let drops = Drops::default();
    let captured = drops.value();
    assert!(panic_of(|| with_room(usize::MAX, || drop(captured))).contains("address space"));
    assert_eq!(drops.count(), 1);
    let grow = |size| {
        let builder = Builder::new().allocator(Segmented::new(size));
        builder.generator(|y| with_room(NEW_SEGMENT, || y.suspend(1))).unwrap().next()
    };
    assert_eq!(grow(0), Some(1));
    assert!(panic_of(|| grow(usize::MAX)).contains("address space"));
}

#[test]
fn the_smallest_stack_can_be_the_first_to_unwind() {
    isolated(|| {
        let builder = Builder::new().allocator(ProtectedFixedSize::new()).stack_size(0);
        builder.generator(|y| y.suspend(())).unwrap().next();
    });
}

#[test]
fn over_aligned_closures_and_values_keep_their_alignment() {
    #[repr(align(8192))]
    struct Page(u8);
    #[repr(align(8192))]
    struct Nothing;
    fn check<T>(value: &T) {
        assert_eq!(black_box(ptr::from_ref(value)).addr() % 8192, 0);
    }
    for builder in [Builder::new(), Builder::new().allocator(ProtectedFixedSize::new())] {
        let captured = (Page(1), Nothing);
        let made = builder.stack_size(0).coroutine(move |y, first: Nothing| {
            let whole = captured;
            check(&whole);
            check(&first);
            check(&y.suspend(Nothing));
            Page(whole.0.0 + 1)
        });
        let mut coroutine = made.unwrap();
        coroutine.resume(Nothing);
        assert!(matches!(coroutine.resume(Nothing), CoroutineState::Complete(Page(2))));
    }
}

#[test]
fn values_at_the_edges_of_the_registers_arrive_whole() {
    #[derive(Clone, Debug, PartialEq)]
    #[repr(align(16))]
    struct Aligned(u8, Rc<u8>);
    fn echo<T: Clone + PartialEq + std::fmt::Debug + 'static>(value: T) {
        let mut coroutine = Coroutine::<T, T, T>::new(|y, first| y.suspend(y.suspend(first)));
        let states = [(); 3].map(|()| coroutine.resume(value.clone()));
        let yielded = || CoroutineState::Yielded(value.clone());
        assert_eq!(states, [yielded(), yielded(), CoroutineState::Complete(value.clone())]);
    }
    let counted = Rc::new(5);
    echo(Aligned(1, counted.clone()));
    echo((2_u8, counted.clone()));
    echo((u128::MAX / 3, [0_u64; 0]));
    echo(std::array::from_fn::<u8, 7, _>(|index| index as u8));
    echo(std::array::from_fn::<u8, 9, _>(|index| index as u8));
    echo(std::array::from_fn::<u8, 15, _>(|index| index as u8));
    echo(std::array::from_fn::<u8, 17, _>(|index| index as u8));
    assert_eq!(Rc::strong_count(&counted), 1);
}

#[test]
fn a_last_value_survives_the_reuse_of_the_stack_that_it_came_from() {
    #[inline(never)]
    fn reuse_then_sum(values: [u64; 32]) -> u64 {
        Generator::new(|y| y.suspend(black_box([0_u64; 500]).len())).count();
        values.iter().sum()
    }
    for _ in 0..3 {
        let mut coroutine = Coroutine::<(), (), _>::new(|_, ()| black_box([1; 32]));
        let CoroutineState::Complete(values) = coroutine.resume(()) else { unreachable!() };
        assert_eq!(reuse_then_sum(values), 32);
    }
}

thread_local! {
    static AT_EXIT: RefCell<Vec<Box<dyn any::Any>>> = const { RefCell::new(Vec::new()) };
}

fn at_exit(action: impl FnOnce() + 'static) {
    AT_EXIT.with_borrow_mut(|values| values.push(Box::new(OnDrop::new(action))));
}

#[test]
fn thread_local_destructors_may_drop_and_make_fibers_before_and_after_the_cache_closes() {
    static DROPS: AtomicUsize = AtomicUsize::new(0);
    let counted = || holding(OnDrop::new(|| _ = DROPS.fetch_add(1, Relaxed)));
    for cache_first in [false, true] {
        let worker = thread::spawn(move || {
            drop(cache_first.then(|| holding(())));
            at_exit(move || with_room(NEW_SEGMENT, || drop(counted())));
            let suspended = counted();
            at_exit(|| drop(suspended));
        });
        worker.join().unwrap();
    }
    assert_eq!(DROPS.load(Relaxed), 4);
}

#[test]
fn an_overflow_in_a_thread_local_destructor_still_meets_the_guard() {
    fn recurse(depth: u64) -> u64 {
        if black_box(true) { black_box(recurse(depth + 1)) } else { depth }
    }
    let overflow = || {
        let worker = thread::spawn(|| {
            let mut endless = Generator::new(|y| y.suspend(recurse(0)));
            at_exit(move || _ = endless.next());
        });
        worker.join().unwrap();
    };
    // std has removed the thread's signal stack by then, so there may be no message.
    expect_death(overflow, |child| _ = child.assert_omits("panicked"));
}

#[test]
fn stacks_change_threads_while_slabs_come_and_go() {
    let token = Arc::new(());
    let (sender, receiver) = mpsc::sync_channel::<SendFiber>(8);
    thread::scope(|threads| {
        for size in [0, 256 << 10, 40 << 20] {
            let (sender, token) = (sender.clone(), &token);
            threads.spawn(move || {
                for _ in 0..500 {
                    let token = token.clone();
                    let made = Builder::new().stack_size(size).send_fiber(move |caller, ()| {
                        let _token = token;
                        (resume!(caller.unwrap()).unwrap(), ())
                    });
                    sender.send(made.unwrap()).unwrap();
                }
            });
        }
        drop(sender);
        for sent in receiver.into_iter().step_by(2) {
            assert!(resume!(sent.into_fiber()).unwrap().can_resume_from_any_thread());
        }
    });
    assert_eq!(Arc::strong_count(&token), 1);
}
