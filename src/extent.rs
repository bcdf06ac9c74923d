//! The type parameter that tells scoped coroutines from those that own all they use.
//!
//! Each kind of coroutine is written once, for any [`Extent`]. The sealed traits hold what differs: a
//! scoped coroutine is counted by its scope, and kept where the scope can cancel it. For an unscoped
//! one, all of that compiles to nothing.

#[cfg(not(target_os = "none"))]
mod scoped;

use fiber_rt::Callee;
#[cfg(not(target_os = "none"))]
pub use scoped::Scoped;

/// How long a coroutine may live: [`Unscoped`] or [`Scoped`]. This is the last type parameter of
/// every kind of coroutine. The trait is sealed.
///
/// ```
/// use fiber_context::{Extent, Generator, scope};
///
/// fn total<S: Extent>(numbers: Generator<u32, S>) -> u32 {
///     numbers.sum()
/// }
///
/// let local = 2;
/// assert_eq!(total(Generator::new(|y| y.suspend(1))), 1);
/// assert_eq!(scope(|s| total(s.generator(|y| y.suspend(local)))), 2);
/// ```
pub trait Extent: sealed::Storage {}

/// An [`Extent`] whose coroutines may borrow for `'a`. The trait is sealed.
///
/// ```
/// use fiber_context::{Builder, Generator, Within};
///
/// fn words<'a, S: Within<'a>>(builder: Builder<S>, text: &'a str) -> Generator<&'a str, S> {
///     builder.generator(move |y| text.split(' ').for_each(|word| y.suspend(word))).unwrap()
/// }
///
/// assert_eq!(words(Builder::new(), "a b").count(), 2);
/// ```
pub trait Within<'a>: Extent + sealed::Register<'a> {}

/// The [`Extent`] of coroutines that borrow nothing.
#[derive(Clone, Copy, Debug)]
pub struct Unscoped(pub(crate) ());

impl Extent for Unscoped {}
impl Within<'static> for Unscoped {}

/// What a scope needs in order to end a coroutine whose handle was leaked.
pub trait Cancel {
    /// Unwinds the coroutine if it is suspended, and says whether it was.
    fn cancel(&self) -> bool;
}

impl<In, Yield, Return> Cancel for Callee<In, Yield, Return> {
    fn cancel(&self) -> bool {
        Callee::cancel(self)
    }
}

pub(crate) mod sealed {
    use super::Cancel;

    pub trait Storage: Copy {
        /// How a handle holds its coroutine: directly, or in an `Rc` that the scope can reach.
        type Stored<T>;

        fn get<T>(stored: &Self::Stored<T>) -> &T;
    }

    /// # Safety
    ///
    /// `'a` lasts until each token from `register` is dropped, and that drop runs no other code.
    pub unsafe trait Register<'a>: Storage {
        type Token;

        /// Counts one more unfinished fiber, until the token is dropped.
        fn register(self) -> Self::Token;

        /// Wraps a coroutine for its handle. A scope cancels it at its end, if it still exists.
        fn store<T: Cancel + 'a>(self, coroutine: T) -> Self::Stored<T>;

        /// Has a scope cancel `coroutine` at its end, if it still exists.
        #[cfg(not(target_os = "none"))]
        fn cancel_at_end(self, coroutine: std::rc::Weak<dyn Cancel + 'a>);
    }
}

impl sealed::Storage for Unscoped {
    type Stored<T> = T;

    #[inline(always)]
    fn get<T>(stored: &Self::Stored<T>) -> &T {
        stored
    }
}

// SAFETY: `'static` never ends.
unsafe impl sealed::Register<'static> for Unscoped {
    type Token = ();

    #[inline(always)]
    fn register(self) {}

    #[inline(always)]
    fn store<T: Cancel + 'static>(self, coroutine: T) -> T {
        coroutine
    }

    #[cfg(not(target_os = "none"))]
    fn cancel_at_end(self, _: std::rc::Weak<dyn Cancel>) {}
}
