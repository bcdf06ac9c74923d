//! Coroutines that consume values.
//!
//! The body suspends whenever it wants a value, and `push` resumes it with one. The first use of the
//! sink runs the body up to its first request.

use std::fmt;
use std::iter::FusedIterator;

use fiber_rt::stack::expect_stack;

use crate::handle::{handle_methods, unchecked_methods};
use crate::stack::StackError;
use crate::{Builder, Cancelled, Coroutine, CoroutineState, Extent, Unscoped, Within, Yielder};

/// Takes values one at a time, for a function that reads them as an iterator: N3985's `push_type`.
///
/// The body starts when the sink is first used. Its panic comes out of the call that resumed it.
/// [`finish`](Self::finish) ends the input; dropping the sink instead unwinds the body, so that it
/// never takes a part of its input for the whole.
///
/// ```
/// use fiber_context::Sink;
///
/// let mut longest = Sink::new(|words| words.max_by_key(|word: &&str| word.len()));
/// longest.push("one").unwrap();
/// longest.extend(["three", "four"]);
/// assert_eq!(longest.finish(), Some("three"));
/// ```
#[must_use = "a sink does nothing until it is given values or finished"]
#[doc(alias = "push_type")]
pub struct Sink<T, Return = (), S: Extent = Unscoped> {
    /// Suspends to ask for a value; `None` is the end of the input.
    body: Coroutine<Option<T>, (), Return, S>,
    phase: Phase,
    result: Option<Return>,
}

#[derive(PartialEq)]
enum Phase {
    New,
    Started,
    Cancelled,
}

impl<T: 'static, Return: 'static> Sink<T, Return> {
    /// Makes a sink.
    ///
    /// # Panics
    ///
    /// If no stack can be had.
    #[track_caller]
    pub fn new<F>(body: F) -> Self
    where
        F: FnOnce(SinkInput<'_, T>) -> Return + 'static,
    {
        expect_stack(Builder::new().sink(body))
    }
}

impl<'a, S: Within<'a>> Builder<S> {
    /// Makes a [`Sink`].
    ///
    /// # Errors
    ///
    /// If no stack can be had.
    pub fn sink<T: 'a, Return: 'a, F>(self, body: F) -> Result<Sink<T, Return, S>, StackError>
    where
        F: FnOnce(SinkInput<'_, T>) -> Return + 'a,
    {
        self.coroutine(|yielder, _| body(SinkInput::new(yielder))).map(Sink::from_coroutine)
    }
}

impl<T, Return, S: Extent> Sink<T, Return, S> {
    fn from_coroutine(body: Coroutine<Option<T>, (), Return, S>) -> Self {
        Self { body, phase: Phase::New, result: None }
    }

    /// Gives the body its next value, and runs it until it wants another or returns.
    ///
    /// # Errors
    ///
    /// Gives the value back if the body has returned without asking for it, or was cancelled.
    ///
    /// # Panics
    ///
    /// If the body panics, or did so before.
    #[inline]
    #[track_caller]
    pub fn push(&mut self, value: T) -> Result<(), T> {
        if !self.wants_more() {
            return Err(value);
        }
        self.resume(Some(value));
        Ok(())
    }

    /// Ends the input, and returns the body's result.
    ///
    /// # Panics
    ///
    /// If the body panics, did so before, or was cancelled before it returned.
    #[track_caller]
    pub fn finish(mut self) -> Return {
        if self.wants_more() {
            self.resume(None);
        }
        self.result.expect("finished a sink that was cancelled")
    }

    /// Starts the body if need be, and says whether it is waiting for a value.
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[track_caller]
    fn wants_more(&mut self) -> bool {
        if self.phase != Phase::Started {
            if self.phase == Phase::Cancelled {
                return false;
            }
            self.phase = Phase::Started;
            self.resume(None);
        }
        self.result.is_none()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    #[track_caller]
    fn resume(&mut self, input: Option<T>) {
        if let CoroutineState::Complete(result) = self.body.resume(input) {
            self.result = Some(result);
        }
    }
}

/// Takes no more from the iterator than the body reads.
impl<T, Return, S: Extent> Extend<T> for Sink<T, Return, S> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, values: I) {
        let mut values = values.into_iter();
        while self.wants_more()
            && let Some(value) = values.next()
        {
            self.resume(Some(value));
        }
    }
}

unchecked_methods! {
    impl[T, Return] Sink<T, Return>;
    unsafe fn sink_unchecked(builder, body: FnOnce(SinkInput<'_, T>) -> Return) {
        // SAFETY: the caller keeps the borrows alive.
        unsafe { builder.coroutine_unchecked(|yielder, _| body(SinkInput::new(yielder))) }
            .map(Sink::from_coroutine)
    }
    example: "Sink::<u8, usize>", "|input| input.count() + word.len()";
}

handle_methods! {
    impl[T, Return] Sink<T, Return>;
    state: |sink| sink.body.callee();
    before_ending: sink.phase = Phase::Cancelled;
    example: "Sink::<u8, usize>::new(|input| input.count())";
}

/// The values pushed into a [`Sink`], as its body sees them.
///
/// If the sink is dropped, `next` unwinds. In a destructor that an unwind is running, the input ends.
///
/// ```
/// let mut first_two = fiber_context::Sink::new(|mut input| (input.next(), input.next()));
/// first_two.push('a').unwrap();
/// assert_eq!(first_two.finish(), (Some('a'), None));
/// ```
pub struct SinkInput<'y, T> {
    /// `None` after the end of the input.
    yielder: Option<&'y Yielder<Option<T>, ()>>,
}

impl<'y, T> SinkInput<'y, T> {
    #[inline]
    fn new(yielder: &'y Yielder<Option<T>, ()>) -> Self {
        Self { yielder: Some(yielder) }
    }

    /// As `next`, in the manner of [`Yielder::try_suspend`].
    ///
    /// # Errors
    ///
    /// If the sink is dropped.
    #[inline]
    pub fn try_next(&mut self) -> Result<Option<T>, Cancelled> {
        let Some(yielder) = self.yielder else {
            return Ok(None);
        };
        let value = yielder.try_suspend(())?;
        if value.is_none() {
            self.yielder = None;
        }
        Ok(value)
    }
}

impl<T> Iterator for SinkInput<'_, T> {
    type Item = T;

    #[inline]
    fn next(&mut self) -> Option<T> {
        match self.try_next() {
            Ok(value) => value,
            Err(cancelled) if cancelled.is_in_destructor() => {
                self.yielder = None;
                None
            }
            Err(cancelled) => cancelled.unwind(),
        }
    }
}

impl<T> FusedIterator for SinkInput<'_, T> {}

impl<T> fmt::Debug for SinkInput<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SinkInput").field("ended", &self.yielder.is_none()).finish()
    }
}
