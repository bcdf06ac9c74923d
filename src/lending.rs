//! Coroutines that yield references into their own stacks.
//!
//! The type of such a reference has a lifetime that the handle's type cannot name. So the body leaves
//! the item in its frame and yields an untyped pointer to it, a [`Loan`]. `resume` reads the item
//! back, with the lifetime of its borrow of the handle.

use std::fmt;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use fiber_rt::stack::expect_stack;
use fiber_rt::{Callee, unwind_or_unit};

use crate::handle::{handle_methods, unchecked_methods};
use crate::stack::StackError;
use crate::{Builder, Cancelled, CoroutineState, Extent, Unscoped, Within, Yielder};

/// Names what a [`LendingCoroutine`] yields, for every lifetime. [`LendRef`] and [`LendMut`] cover
/// plain references; implement it for a type that has references inside.
///
/// ```
/// use fiber_context::Lend;
///
/// enum Token<'a> {
///     Word(&'a str),
///     Space,
/// }
///
/// struct Tokens;
///
/// impl Lend for Tokens {
///     type Item<'a> = Token<'a>;
///
///     fn shorten<'short, 'long: 'short>(item: Token<'long>) -> Token<'short> {
///         item
///     }
/// }
/// ```
pub trait Lend {
    /// A loan that lasts for `'a`.
    type Item<'a>
    where
        Self: 'a;

    /// Proves that a loan may be cut short. The body is usually just `item`.
    fn shorten<'short, 'long: 'short>(item: Self::Item<'long>) -> Self::Item<'short>
    where
        Self: 'long;
}

/// Lends a `&T`.
#[derive(Debug)]
pub struct LendRef<T: ?Sized>(PhantomData<T>);

impl<T: ?Sized> Lend for LendRef<T> {
    type Item<'a>
        = &'a T
    where
        T: 'a;

    #[inline]
    fn shorten<'short, 'long: 'short>(item: &'long T) -> &'short T
    where
        T: 'long,
    {
        item
    }
}

/// Lends a `&mut T`.
///
/// ```
/// use fiber_context::{CoroutineState, LendingCoroutine, LendMut};
///
/// let mut reader = LendingCoroutine::<(), LendMut<[u8]>, u8>::new(|lender, ()| {
///     let mut buffer = [0; 4];
///     lender.suspend(&mut buffer);
///     buffer.iter().sum()
/// });
/// if let CoroutineState::Yielded(buffer) = reader.resume(()) {
///     buffer.fill(2);
/// }
/// assert_eq!(reader.resume(()), CoroutineState::Complete(8));
/// ```
#[derive(Debug)]
pub struct LendMut<T: ?Sized>(PhantomData<T>);

impl<T: ?Sized> Lend for LendMut<T> {
    type Item<'a>
        = &'a mut T
    where
        T: 'a;

    #[inline]
    fn shorten<'short, 'long: 'short>(item: &'long mut T) -> &'short mut T
    where
        T: 'long,
    {
        item
    }
}

/// Owns an `L::Item` that lies in the frame of a suspended [`Lender::try_suspend`].
struct Loan<L: Lend>(NonNull<()>, PhantomData<fn(L) -> L>);

impl<L: Lend> Loan<L> {
    /// # Safety
    ///
    /// The coroutine that made the loan stays suspended for `'a`.
    #[inline(always)]
    unsafe fn into_item<'a>(self) -> L::Item<'a> {
        // SAFETY: the item is valid for its true lifetime, which includes the suspension and so
        // `'a`. `shorten` cannot tell that it is not called with that lifetime.
        L::shorten(unsafe { ManuallyDrop::new(self).0.cast::<L::Item<'a>>().read() })
    }
}

impl<L: Lend> Drop for Loan<L> {
    fn drop(&mut self) {
        // SAFETY: a loan that nobody took is dropped before its coroutine goes on, so the item is
        // still in its frame.
        unsafe { self.0.cast::<L::Item<'_>>().drop_in_place() }
    }
}

/// A [`Coroutine`](crate::Coroutine) whose yields borrow from its own stack, until the next resume.
///
/// ```
/// use fiber_context::{CoroutineState, LendingCoroutine, LendRef};
///
/// let mut prefixes = LendingCoroutine::<(), LendRef<str>, ()>::new(|lender, ()| {
///     let mut buffer = String::new();
///     for letter in ['a', 'b'] {
///         buffer.push(letter);
///         lender.suspend(&buffer);
///     }
/// });
///
/// assert_eq!(prefixes.resume(()), CoroutineState::Yielded("a"));
/// assert_eq!(prefixes.resume(()), CoroutineState::Yielded("ab"));
/// ```
#[must_use = "a coroutine does nothing until it is resumed"]
pub struct LendingCoroutine<In, L: Lend, Return, S: Extent = Unscoped> {
    /// Not where a scope can reach it. A loan from a leaked handle may still be in use, so the scope
    /// must not cancel this coroutine.
    callee: Callee<In, Loan<L>, Return>,
    extent: PhantomData<S>,
}

impl<In: 'static, L: Lend + 'static, Return: 'static> LendingCoroutine<In, L, Return> {
    /// Makes a lending coroutine. The first resume calls `body` with its input.
    ///
    /// # Panics
    ///
    /// If no stack can be had.
    #[track_caller]
    pub fn new<F>(body: F) -> Self
    where
        F: FnOnce(&Lender<'_, In, L>, In) -> Return + 'static,
    {
        expect_stack(Builder::new().lending_coroutine(body))
    }
}

impl<'a, S: Within<'a>> Builder<S> {
    /// Makes a [`LendingCoroutine`].
    ///
    /// # Errors
    ///
    /// If no stack can be had.
    pub fn lending_coroutine<In: 'a, L: Lend + 'a, Return: 'a, F>(
        self,
        body: F,
    ) -> Result<LendingCoroutine<In, L, Return, S>, StackError>
    where
        F: FnOnce(&Lender<'_, In, L>, In) -> Return + 'a,
    {
        let callee = self
            .room_for::<L::Item<'a>>()
            .callee(|yielder, first| body(&Lender(yielder), first))?;
        Ok(LendingCoroutine { callee, extent: PhantomData })
    }
}

impl<In, L: Lend, Return, S: Extent> LendingCoroutine<In, L, Return, S> {
    /// Runs the coroutine until it lends something or ends.
    ///
    /// # Panics
    ///
    /// If the body panics, or the coroutine [`is_finished`](Self::is_finished).
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[track_caller]
    pub fn resume(&mut self, input: In) -> CoroutineState<L::Item<'_>, Return> {
        match self.callee.resume(input) {
            // SAFETY: only `self` can continue the coroutine, and the item keeps it borrowed.
            CoroutineState::Yielded(loan) => CoroutineState::Yielded(unsafe { loan.into_item() }),
            CoroutineState::Complete(result) => CoroutineState::Complete(result),
        }
    }
}

unchecked_methods! {
    impl[In, L: Lend, Return] LendingCoroutine<In, L, Return>;
    unsafe fn lending_coroutine_unchecked(builder, body: FnOnce(&Lender<'_, In, L>, In) -> Return) {
        let body = |yielder: &_, first| body(&Lender(yielder), first);
        // SAFETY: the caller keeps the borrows alive.
        let callee = unsafe { Callee::new(builder.room_for::<L::Item<'_>>().options, (), body) }?;
        Ok(LendingCoroutine { callee, extent: PhantomData })
    }
    example: "LendingCoroutine::<(), LendRef<str>, ()>", "|y, ()| y.suspend(&word[1..])";
}

handle_methods! {
    impl[In, L: Lend, Return] LendingCoroutine<In, L, Return>;
    state: |lending| lending.callee;
    example: "LendingCoroutine::<(), LendRef<u8>, ()>::new(|y, ()| y.suspend(&1))";
}

/// What a [`LendingCoroutine`] suspends itself with.
///
/// ```
/// use fiber_context::{CoroutineState, LendRef, Lender, LendingCoroutine};
///
/// fn greet(lender: &Lender<'_, (), LendRef<str>>, name: &str) {
///     lender.suspend(&format!("hello, {name}"));
/// }
///
/// let mut greetings = LendingCoroutine::new(|lender, ()| greet(lender, "Ada"));
/// assert_eq!(greetings.resume(()), CoroutineState::Yielded("hello, Ada"));
/// ```
pub struct Lender<'y, In, L: Lend>(&'y Yielder<In, Loan<L>>);

impl<In, L: Lend> Lender<'_, In, L> {
    /// Lends `item` to the resumer, and returns the input of the next resume.
    ///
    /// # Panics
    ///
    /// As [`Yielder::suspend`] does.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn suspend(&self, item: L::Item<'_>) -> In {
        self.try_suspend(item).unwrap_or_else(unwind_or_unit)
    }

    /// As [`suspend`](Self::suspend), in the manner of [`Yielder::try_suspend`].
    ///
    /// # Errors
    ///
    /// If the coroutine is dropped.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn try_suspend(&self, item: L::Item<'_>) -> Result<In, Cancelled> {
        let mut item = ManuallyDrop::new(item);
        self.0.try_suspend(Loan(NonNull::from(&mut item).cast(), PhantomData))
    }
}

impl<In, L: Lend> fmt::Debug for Lender<'_, In, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lender").finish_non_exhaustive()
    }
}
