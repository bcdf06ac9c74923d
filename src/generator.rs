//! Coroutines as iterators.

use std::iter::FusedIterator;

use fiber_rt::stack::expect_stack;

use crate::handle::{handle_methods, unchecked_methods};
use crate::stack::StackError;
use crate::{Builder, Coroutine, CoroutineState, Extent, Unscoped, Within, Yielder};

/// An iterator over what a function yields, from any call depth: N3985's `pull_type`.
///
/// The body starts at the first call of `next`. Its panic comes out of `next`, and ends the
/// iteration. Dropping a half-used generator unwinds it.
///
/// ```
/// use fiber_context::Generator;
///
/// let fibonacci = Generator::new(|y| {
///     let (mut a, mut b) = (0, 1);
///     loop {
///         y.suspend(a);
///         (a, b) = (b, a + b);
///     }
/// });
/// assert!(fibonacci.take(7).eq([0, 1, 1, 2, 3, 5, 8]));
/// ```
///
/// # Borrowing, and `fn iter(&self)`
///
/// [`new`](Self::new) borrows nothing ("`'1` must outlive `'static`"), and a generator that borrows
/// cannot leave its [`scope`](crate::scope) ("`Generator<T, S>` is invariant"). Let the method take
/// the caller's scope:
///
/// ```
/// use fiber_context::{Scope, scope};
///
/// struct Text(String);
///
/// impl Text {
///     fn words<'a: 's, 's>(&'a self, s: &'s Scope<'s, '_>) -> impl Iterator<Item = &'a str> {
///         s.generator(|y| self.0.split(' ').for_each(|word| y.suspend(word)))
///     }
/// }
///
/// let text = Text(String::from("one two"));
/// assert_eq!(scope(|s| text.words(s).last()), Some("two"));
/// ```
///
/// Or move an `Rc` into the body, or call [`new_unchecked`](Self::new_unchecked). The
/// [guide](crate::manual::guide#an-iterator-over-self) compares the three.
#[must_use = "iterators are lazy and do nothing unless consumed"]
#[doc(alias = "pull_type")]
pub struct Generator<T, S: Extent = Unscoped>(Coroutine<(), T, (), S>);

impl<T: 'static> Generator<T> {
    /// Makes a generator.
    ///
    /// # Panics
    ///
    /// If no stack can be had.
    #[inline]
    #[track_caller]
    pub fn new<F>(body: F) -> Self
    where
        F: FnOnce(&Yielder<(), T>) + 'static,
    {
        expect_stack(Builder::new().generator(body))
    }
}

impl<'a, S: Within<'a>> Builder<S> {
    /// Makes a [`Generator`].
    ///
    /// # Errors
    ///
    /// If no stack can be had.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn generator<T: 'a, F>(self, body: F) -> Result<Generator<T, S>, StackError>
    where
        F: FnOnce(&Yielder<(), T>) + 'a,
    {
        self.coroutine(|yielder, ()| body(yielder)).map(Generator)
    }
}

unchecked_methods! {
    impl[T] Generator<T>;
    unsafe fn generator_unchecked(builder, body: FnOnce(&Yielder<(), T>)) {
        // SAFETY: the caller keeps the borrows alive.
        unsafe { builder.coroutine_unchecked(|yielder, ()| body(yielder)) }.map(Generator)
    }
    example: "Generator::<usize>", "|y| y.suspend(word.len())";
}

handle_methods! {
    impl[T] Generator<T>;
    state: |generator| generator.0.callee();
    example: "Generator::new(|y| y.suspend(1))";
}

impl<T, S: Extent> Iterator for Generator<T, S> {
    type Item = T;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn next(&mut self) -> Option<T> {
        if self.0.is_finished() {
            return None;
        }
        match self.0.resume(()) {
            CoroutineState::Yielded(value) => Some(value),
            CoroutineState::Complete(()) => None,
        }
    }
}

impl<T, S: Extent> FusedIterator for Generator<T, S> {}
