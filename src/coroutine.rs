//! Coroutines that pass values both ways.

use std::marker::PhantomData;

use fiber_rt::Callee;
use fiber_rt::stack::expect_stack;

use crate::handle::{handle_methods, unchecked_methods};
use crate::stack::StackError;
use crate::{Builder, CoroutineState, Extent, Unscoped, Within, Yielder};

/// A function that can suspend itself from any call depth, and always returns to its resumer.
///
/// A panic in the body comes out of [`resume`](Self::resume). Dropping a suspended coroutine
/// unwinds it; dropping an unstarted one drops its closure.
///
/// ```
/// use fiber_context::{Coroutine, CoroutineState};
///
/// let mut average = Coroutine::<Option<f64>, f64, u32>::new(|y, mut input| {
///     let (mut sum, mut count) = (0.0, 0);
///     while let Some(sample) = input {
///         (sum, count) = (sum + sample, count + 1);
///         input = y.suspend(sum / f64::from(count));
///     }
///     count
/// });
///
/// assert_eq!(average.resume(Some(1.0)), CoroutineState::Yielded(1.0));
/// assert_eq!(average.resume(Some(2.0)), CoroutineState::Yielded(1.5));
/// assert_eq!(average.resume(None), CoroutineState::Complete(2));
/// ```
#[must_use = "a coroutine does nothing until it is resumed"]
pub struct Coroutine<In, Yield, Return, S: Extent = Unscoped> {
    callee: S::Stored<Callee<In, Yield, Return>>,
    extent: PhantomData<S>,
}

impl<In: 'static, Yield: 'static, Return: 'static> Coroutine<In, Yield, Return> {
    /// Makes a coroutine. The first resume calls `body` with its input.
    ///
    /// # Panics
    ///
    /// If no stack can be had.
    #[inline]
    #[track_caller]
    pub fn new<F>(body: F) -> Self
    where
        F: FnOnce(&Yielder<In, Yield>, In) -> Return + 'static,
    {
        expect_stack(Builder::new().coroutine(body))
    }
}

impl<'a, S: Within<'a>> Builder<S> {
    /// Makes a [`Coroutine`].
    ///
    /// # Errors
    ///
    /// If no stack can be had.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn coroutine<In: 'a, Yield: 'a, Return: 'a, F>(
        self,
        body: F,
    ) -> Result<Coroutine<In, Yield, Return, S>, StackError>
    where
        F: FnOnce(&Yielder<In, Yield>, In) -> Return + 'a,
    {
        let extent = self.extent;
        Ok(Coroutine { callee: extent.store(self.callee(body)?), extent: PhantomData })
    }
}

impl<In, Yield, Return, S: Extent> Coroutine<In, Yield, Return, S> {
    /// Runs the coroutine until it suspends or ends.
    ///
    /// # Panics
    ///
    /// If the body panics, or the coroutine [`is_finished`](Self::is_finished).
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[track_caller]
    pub fn resume(&mut self, input: In) -> CoroutineState<Yield, Return> {
        self.callee().resume(input)
    }

    #[inline(always)]
    pub(crate) fn callee(&self) -> &Callee<In, Yield, Return> {
        S::get(&self.callee)
    }
}

impl<In, Yield, Return, S: Extent> Unpin for Coroutine<In, Yield, Return, S> {}

unchecked_methods! {
    impl[In, Yield, Return] Coroutine<In, Yield, Return>;
    unsafe fn coroutine_unchecked(builder, body: FnOnce(&Yielder<In, Yield>, In) -> Return) {
        // SAFETY: the caller keeps the borrows alive.
        let callee = unsafe { Callee::new(builder.options, (), body) }?;
        Ok(Coroutine { callee, extent: PhantomData })
    }
    example: "Coroutine::<(), (), usize>", "|_, ()| word.len()";
}

handle_methods! {
    impl[In, Yield, Return] Coroutine<In, Yield, Return>;
    state: |coroutine| coroutine.callee();
    example: "Coroutine::<(), (), ()>::new(|y, ()| y.suspend(()))";
}
