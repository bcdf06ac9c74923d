//! `LendingCoroutine`.

use std::ptr;

use fiber_context::CoroutineState::{Complete, Yielded};
use fiber_context::{Lend, LendMut, LendRef, LendingCoroutine, scope};
use fiber_test_support::{Counted, Drops, panic_of};

#[test]
fn a_loan_is_the_original_and_no_copy() {
    let mut lender = LendingCoroutine::<*const u8, LendRef<[u8]>, bool>::new(|y, _| {
        let local = [1, 2, 3];
        ptr::eq(y.suspend(&local), local.as_ptr())
    });
    let Yielded(loan) = lender.resume(ptr::null()) else { panic!("no loan") };
    assert_eq!(loan, [1, 2, 3]);
    let address = loan.as_ptr();
    assert_eq!(lender.resume(address), Complete(true));
    assert!(lender.is_finished());
    assert!(panic_of(|| lender.resume(address) == Complete(true)).contains("has finished"));
}

#[test]
fn a_mutable_loan_from_a_scoped_body() {
    let greeting = String::from("hello");
    scope(|s| {
        let mut lender = s.lending_coroutine::<(), LendMut<String>, String, _>(|y, ()| {
            let mut text = greeting.clone();
            y.suspend(&mut text);
            text
        });
        let Yielded(text) = lender.resume(()) else { panic!("no loan") };
        text.push('!');
        assert_eq!(lender.resume(()), Complete("hello!".to_owned()));
    });
}

#[test]
fn an_item_with_a_destructor_is_dropped_once_even_if_nobody_takes_it() {
    struct Tagged;
    impl Lend for Tagged {
        type Item<'a> = (&'a str, Counted);
        fn shorten<'short, 'long: 'short>(item: Self::Item<'long>) -> Self::Item<'short> {
            item
        }
    }
    let drops = Drops::default();
    let inner = drops.clone();
    let mut lender = LendingCoroutine::<(), Tagged, ()>::new(move |y, ()| {
        for n in 0..2 {
            y.try_suspend((&n.to_string(), inner.value())).unwrap_err();
        }
    });
    assert!(matches!(lender.resume(()), Yielded(("0", _))));
    assert_eq!(drops.count(), 1);
    drop(lender);
    assert_eq!(drops.count(), 2);
}
