//! Coroutines that pass values both ways.

use std::marker::PhantomData;
use std::{fmt, mem};

use fiber_rt::stack::expect_stack;
use fiber_rt::{Callee, Step};

use crate::stack::StackError;
use crate::{Builder, Extent, Unscoped, Within, Yielder};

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
    /// Empty while the coroutine runs, and once it has ended.
    slot: S::Slot<Callee<In, Yield, Return>>,
    extent: PhantomData<S>,
}

/// What a resumed coroutine did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum CoroutineState<Yield, Return> {
    /// It suspended itself with this value.
    Yielded(Yield),
    /// Its body returned this value.
    Complete(Return),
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
    #[inline(always)]
    pub fn coroutine<In: 'a, Yield: 'a, Return: 'a, F>(
        self,
        body: F,
    ) -> Result<Coroutine<In, Yield, Return, S>, StackError>
    where
        F: FnOnce(&Yielder<In, Yield>, In) -> Return + 'a,
    {
        let extent = self.extent;
        Ok(Coroutine { slot: extent.slot(self.callee(body)?), extent: PhantomData })
    }
}

impl<In, Yield, Return, S: Extent> Coroutine<In, Yield, Return, S> {
    /// Runs the coroutine until it suspends or ends.
    ///
    /// # Panics
    ///
    /// If the body panics, or the coroutine [`is_finished`](Self::is_finished).
    #[inline(always)]
    #[track_caller]
    pub fn resume(&mut self, input: In) -> CoroutineState<Yield, Return> {
        self.resume_unless_finished(input).expect(FINISHED)
    }

    /// Whether the body has returned or panicked.
    pub fn is_finished(&self) -> bool {
        let slot = S::cell(&self.slot);
        let callee = slot.take();
        let finished = callee.is_none();
        slot.set(callee);
        finished
    }

    #[inline(always)]
    pub(crate) fn resume_unless_finished(
        &mut self,
        input: In,
    ) -> Option<CoroutineState<Yield, Return>> {
        let slot = S::cell(&self.slot);
        Some(match slot.take()?.resume(input) {
            Step::Suspended(callee, value) => {
                // Nothing else fills the slot, so there is nothing to drop.
                mem::forget(slot.replace(Some(callee)));
                CoroutineState::Yielded(value)
            }
            Step::Returned(result) => CoroutineState::Complete(result),
        })
    }
}

pub(crate) const FINISHED: &str = "resumed a coroutine that has finished";

impl<In, Yield, Return, S: Extent> Unpin for Coroutine<In, Yield, Return, S> {}

impl<In, Yield, Return, S: Extent> fmt::Debug for Coroutine<In, Yield, Return, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Coroutine").field("finished", &self.is_finished()).finish()
    }
}
