//! `SymmetricCoroutine`.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use fiber_context::{Sibling, SymmetricCoroutine, scope};
use fiber_test_support::{Log, panic_of};

#[test]
fn siblings_of_different_types_pass_control_and_any_may_go_back() {
    let (log, first) = (Log::default(), OnceCell::<Sibling<u32>>::new());
    scope(|s| {
        let text = s.symmetric_coroutine(|y, word: String| {
            log.push(&word);
            log.push(y.yield_to(first.get().unwrap(), word.len() as u32));
            log.push(y.suspend());
        });
        let (sibling, log) = (text.sibling(), &log);
        let number = s.symmetric_coroutine(move |y, n: u32| {
            let length = y.yield_to(&sibling, format!("n is {n}"));
            log.push(y.yield_to(&sibling, format!("length {length}")));
        });
        first.set(number.sibling()).unwrap();

        number.call(10);
        log.push("back");
        text.call("direct".into());
        assert!(text.is_finished() && !number.is_finished());
        number.call(5);
        assert!(number.is_finished());
    });
    assert_eq!(log.take(), ["n is 10", "length 7", "back", "direct", "5"]);
}

#[test]
fn switching_to_one_that_is_running_panics() {
    let own = Rc::new(OnceCell::new());
    let peer = own.clone();
    let coroutine = SymmetricCoroutine::new(move |y, ()| y.yield_to(peer.get().unwrap(), ()));
    own.set(coroutine.sibling()).unwrap();
    assert_eq!(
        panic_of(|| coroutine.call(())),
        "switched to a symmetric coroutine that is running"
    );
}

#[test]
fn switching_to_one_that_has_finished_or_was_dropped_panics() {
    const FINISHED: &str = "switched to a symmetric coroutine that has finished";
    let returned = SymmetricCoroutine::new(|_, ()| ());
    returned.call(());
    assert_eq!(panic_of(|| returned.call(())), FINISHED);
    let dropped = SymmetricCoroutine::new(|_, ()| ()).sibling();
    for peer in [returned.sibling(), dropped] {
        assert_eq!(
            panic_of(|| SymmetricCoroutine::new(move |y, ()| y.yield_to(&peer, ())).call(())),
            FINISHED
        );
    }
}

#[test]
fn a_siblings_panic_reaches_the_start_of_the_chain() {
    let failing = SymmetricCoroutine::new(|_, ()| panic!("sibling"));
    let peer = failing.sibling();
    let first = SymmetricCoroutine::new(move |y, ()| y.yield_to(&peer, ()));
    assert_eq!(panic_of(|| first.call(())), "sibling");
    assert!(failing.is_finished() && !first.is_finished());
}

#[test]
fn siblings_that_name_each_other_are_both_unwound_by_their_drops() {
    let (log, slot) = (Log::default(), Rc::new(OnceCell::new()));
    let (local, other) = (log.on_drop("a"), slot.clone());
    let a = SymmetricCoroutine::new(move |y, ()| (local, y.yield_to(other.get().unwrap(), ())).1);
    let (inner, other) = (log.clone(), a.sibling());
    let b = SymmetricCoroutine::new(move |y, ()| {
        inner.push(y.try_suspend().is_err());
        inner.push(y.try_yield_to(&other, ()).is_err());
    });
    slot.set(b.sibling()).unwrap();
    a.call(());
    drop((b, a));
    assert_eq!(log.take(), ["true", "true", "a"]);
}

#[test]
fn one_that_is_dropped_while_it_runs_is_unwound_at_its_next_yield() {
    let (log, owner) = (Log::default(), Rc::new(Cell::new(None)));
    let (inner, own) = (log.clone(), owner.clone());
    let doomed = SymmetricCoroutine::new(move |y, ()| {
        let _local = inner.on_drop("unwound");
        drop(own.take());
        inner.push("still running");
        y.suspend();
    });
    let peer = doomed.sibling();
    owner.set(Some(doomed));
    SymmetricCoroutine::new(move |y, ()| y.yield_to(&peer, ())).call(());
    assert_eq!(log.take(), ["still running", "unwound"]);
}
