//! `#[fiber]`.

use std::fmt::Display;
use std::rc::Rc;

use fiber_context::{Coroutine, CoroutineState, Fiber, Generator, Yielder, fiber, resume, stack};
use fiber_test_support::{Counted, Drops, Log, panic_of};

use crate::Shared;

#[fiber]
fn countdown(mut caller: Fiber, from: u32, log: Log) -> Fiber {
    for n in (1..=from).rev() {
        log.push(n);
        caller = resume!(caller).unwrap();
    }
    caller
}

#[test]
fn a_call_runs_nothing_and_returns_the_fiber() {
    let log = Log::default();
    let mut next = Some(countdown(3, log.clone()));
    assert!(log.take().is_empty());
    while let Some(fiber) = next {
        next = resume!(fiber);
    }
    assert_eq!(log.take(), ["3", "2", "1"]);
}

#[test]
fn every_form_of_the_first_parameter_and_the_result() {
    #[fiber]
    fn bare(caller: Fiber<u8, ()>) -> (Fiber<u8, ()>, u8) {
        (caller, 1)
    }
    #[fiber]
    fn optional(caller: Option<Fiber<u8, ()>>) -> (Fiber<u8, ()>, u8) {
        (caller.unwrap(), 2)
    }
    #[fiber]
    fn paired((caller, text): (Fiber<usize, String>, String)) -> (Fiber<usize, String>, usize) {
        (caller, text.len())
    }
    type Caller = Fiber<(), u8>;
    type Start = (Option<Caller>, u8);
    #[fiber]
    fn aliased(start: Start) -> Caller {
        assert_eq!(start.1, 4);
        start.0.unwrap()
    }
    assert_eq!((resume!(bare(), ()).1, resume!(optional(), ()).1), (1, 2));
    assert_eq!(resume!(paired(), "abc".to_owned()).1, 3);
    assert_eq!(resume!(aliased(), 4), (None, ()));
}

#[test]
fn generics_where_clauses_impl_trait_and_patterns() {
    #[fiber]
    fn join<T, const N: usize>(
        caller: Fiber<String, ()>,
        items: [T; N],
        (open, close): (char, char),
        mut more: impl Iterator<Item = impl Display>,
        separator: &'static str,
        #[cfg(any())] absent: Missing,
    ) -> (Fiber<String, ()>, String)
    where
        T: Display,
    {
        let Some(last) = more.next() else { return (caller, String::new()) };
        let items = items.map(|item| item.to_string()).join(separator);
        (caller, format!("{open}{items}{separator}{last}{close}"))
    }
    assert_eq!(resume!(join([1, 2], ('<', '>'), "z".chars(), ", "), ()).1, "<1, 2, z>");
}

mod machines {
    use super::*;

    pub struct Counter<T>(pub T);

    impl<T: Copy + std::ops::AddAssign + 'static> Counter<T> {
        /// Documentation, attributes and visibility stay with the function.
        #[fiber]
        #[inline]
        pub fn add(mut self, (caller, n): (Fiber<T>, T)) -> (Fiber<T>, T) {
            self.0 += n;
            (caller, self.0)
        }

        #[fiber]
        pub fn read(self: Rc<Self>, caller: Fiber<T, ()>) -> (Fiber<T, ()>, T) {
            (caller, self.0)
        }

        #[fiber]
        pub fn make(caller: Fiber<Self, ()>, start: T) -> (Fiber<Self, ()>, Self) {
            (caller, Self(start))
        }
    }
}

#[test]
fn associated_functions_and_self() {
    let counter = resume!(machines::Counter::make(1), ()).1;
    assert_eq!(resume!(counter.add(), 2).1, 3);
    assert_eq!(resume!(Rc::new(machines::Counter(4)).read(), ()).1, 4);
}

#[test]
fn the_fiber_owns_arguments_that_it_never_names() {
    struct Owner(#[allow(dead_code)] Counted);
    impl Owner {
        #[fiber]
        fn ignore(
            self,
            caller: Fiber,
            _: Counted,
            _unused: Counted,
            (_, _part): (Counted, u8),
        ) -> Fiber {
            resume!(caller).unwrap()
        }
    }
    let drops = Drops::default();
    let suspended =
        resume!(Owner(drops.value()).ignore(drops.value(), drops.value(), (drops.value(), 0)));
    assert_eq!(drops.count(), 0);
    drop(suspended);
    assert_eq!(drops.count(), 4);
}

#[test]
fn options() {
    use fiber_context as renamed;
    const MIB: usize = 1 << 20;

    #[fiber(stack_size = 4 * MIB, crate = renamed)]
    fn roomy(caller: Fiber<usize, ()>) -> (Fiber<usize, ()>, usize) {
        (caller, stack::remaining().unwrap())
    }
    #[fiber(generator, crate = "renamed", stack_size = 32 * 1024)]
    fn small(y: &Yielder<(), usize>) {
        y.suspend(stack::remaining().unwrap());
    }
    assert!(resume!(roomy(), ()).1 > 3 * MIB);
    assert!(small().next().unwrap() < 64 * 1024);
}

#[test]
fn a_missing_resumer_is_a_panic_that_says_so() {
    #[fiber]
    fn needs_one(caller: Fiber) -> Fiber {
        caller
    }
    let ends_into_it = crate::fiber(|_main| needs_one());
    assert!(panic_of(|| resume!(ends_into_it)).contains("no resumer"));

    #[fiber]
    fn needs_none(caller: Option<Fiber>, main: Shared) -> Fiber {
        assert_eq!(caller, None);
        main.take().unwrap()
    }
    let main = Shared::default();
    assert_eq!(needs_none(main.clone()).resume_into(&main, ()).0, None);
}

#[test]
fn generators_and_coroutines() {
    #[fiber(generator)]
    fn fibonacci(y: &Yielder<(), u64>) {
        let (mut a, mut b) = (0, 1);
        loop {
            y.suspend(a);
            (a, b) = (b, a + b);
        }
    }
    type Y<T> = Yielder<(), T>;
    #[fiber(coroutine)]
    fn once<T>(y: &Y<T>, value: T) -> Result<(), std::num::ParseIntError> {
        y.suspend(value);
        "x".parse::<u8>()?;
        Ok(())
    }
    #[fiber(coroutine)]
    fn scale((y, first): (&Yielder<u32, u32>, u32), factor: u32) {
        y.suspend(first * factor);
    }
    let numbers: Generator<u64> = fibonacci();
    assert!(numbers.take(6).eq([0, 1, 1, 2, 3, 5]));

    let mut failing: Coroutine<(), char, _> = once('a');
    assert_eq!(failing.resume(()), CoroutineState::Yielded('a'));
    assert!(matches!(failing.resume(()), CoroutineState::Complete(Err(_))));
    assert_eq!(scale(3).resume(4), CoroutineState::Yielded(12));
}
