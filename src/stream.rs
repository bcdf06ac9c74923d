//! The bridge to streams: a [`FiberFuture`] that yields an item by leaving it in a shared cell and
//! suspending.

use std::cell::Cell;
use std::fmt;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use fiber_rt::stack::expect_stack;
use fiber_rt::unwind_or_unit;
use futures_core::{FusedStream, Stream};

use crate::handle::{handle_methods, unchecked_methods};
use crate::stack::StackError;
use crate::{Awaiter, Builder, Cancelled, Extent, FiberFuture, Scope, Scoped, Unscoped, Within};

/// Holds an item from its suspension until the poll that caused it returns.
type Outbox<T> = Rc<Cell<Option<T>>>;

#[doc = needs_feature!("futures-core")]
/// A [`Stream`] whose body can both wait for futures and yield items, from any call depth.
///
/// The body runs only during a poll, so it is never ahead of its consumer. Its panic comes out of
/// `poll_next`, and ends the stream. Drops, stacks and threads are as for a [`FiberFuture`].
///
/// ```
/// use fiber_context::{Awaiter, FiberStream, StreamYielder};
/// use futures_lite::StreamExt;
///
/// async fn children(node: u32) -> Vec<u32> {
///     if node < 3 { vec![2 * node, 2 * node + 1] } else { Vec::new() }
/// }
///
/// fn visit(awaiter: &Awaiter<'_>, y: &StreamYielder<'_, u32>, node: u32) {
///     y.suspend(node);
///     awaiter.wait(children(node)).into_iter().for_each(|child| visit(awaiter, y, child));
/// }
///
/// let nodes = FiberStream::new(|awaiter, y| visit(awaiter, y, 1));
/// assert_eq!(futures_lite::future::block_on(nodes.collect::<Vec<_>>()), [1, 2, 4, 5, 3]);
/// ```
#[must_use = "streams do nothing unless polled"]
pub struct FiberStream<T, S: Extent = Unscoped> {
    /// Pending both while it waits and when it has yielded. The outbox tells which.
    body: FiberFuture<(), S>,
    outbox: Outbox<T>,
}

impl<T: 'static> FiberStream<T> {
    /// Makes a stream of what `body` yields.
    ///
    /// # Panics
    ///
    /// If no stack can be had.
    #[track_caller]
    pub fn new<F>(body: F) -> Self
    where
        F: FnOnce(&Awaiter<'_>, &StreamYielder<'_, T>) + 'static,
    {
        expect_stack(Builder::new().stream(body))
    }
}

impl<'a, S: Within<'a>> Builder<S> {
    #[doc = needs_feature!("futures-core")]
    /// Makes a [`FiberStream`].
    ///
    /// ```
    /// let one = fiber_context::Builder::new().stack_size(1 << 20).stream(|_, y| y.suspend(1))?;
    /// assert!(futures_lite::stream::block_on(one).eq([1]));
    /// # Ok::<(), fiber_context::stack::StackError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If no stack can be had.
    pub fn stream<T: 'a, F>(self, body: F) -> Result<FiberStream<T, S>, StackError>
    where
        F: FnOnce(&Awaiter<'_>, &StreamYielder<'_, T>) + 'a,
    {
        let (body, outbox) = with_outbox(body);
        Ok(FiberStream { body: self.room_for::<T>().future(body)?, outbox })
    }
}

impl<'scope> Scope<'scope, '_> {
    #[doc = needs_feature!("futures-core")]
    /// A [`FiberStream`] that borrows. It must be polled inside the scope, as a
    /// [`future`](Self::future) must.
    ///
    /// ```
    /// let text = String::from("two words");
    /// let count = fiber_context::scope(|s| {
    ///     let words = s.stream(|_, y| text.split(' ').for_each(|word| y.suspend(word)));
    ///     futures_lite::stream::block_on(words).count()
    /// });
    /// assert_eq!(count, 2);
    /// ```
    #[track_caller]
    pub fn stream<T: 'scope, F>(&'scope self, body: F) -> FiberStream<T, Scoped<'scope>>
    where
        F: FnOnce(&Awaiter<'_>, &StreamYielder<'_, T>) + 'scope,
    {
        expect_stack(self.builder().stream(body))
    }
}

/// Turns the body of a stream into that of a future.
fn with_outbox<T>(
    body: impl FnOnce(&Awaiter<'_>, &StreamYielder<'_, T>),
) -> (impl FnOnce(&Awaiter<'_>), Outbox<T>) {
    let outbox = Outbox::default();
    let shared = Rc::clone(&outbox);
    (
        move |awaiter: &Awaiter<'_>| body(awaiter, &StreamYielder { awaiter, outbox: &shared }),
        outbox,
    )
}

unchecked_methods! {
    impl[T] FiberStream<T>;
    unsafe fn stream_unchecked(builder, body: FnOnce(&Awaiter<'_>, &StreamYielder<'_, T>)) {
        let (body, outbox) = with_outbox(body);
        // SAFETY: the caller keeps the borrows alive.
        Ok(FiberStream { body: unsafe { builder.room_for::<T>().future_unchecked(body) }?, outbox })
    }
    example: "FiberStream::<usize>", "|_, y| y.suspend(word.len())";
}

handle_methods! {
    impl[T] FiberStream<T>;
    state: |stream| stream.body.callee();
    example: "FiberStream::new(|_, y| y.suspend(1))";
}

impl<T, S: Extent> Stream for FiberStream<T, S> {
    type Item = T;

    #[inline]
    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        let this = self.get_mut();
        if this.is_finished() || Pin::new(&mut this.body).poll(context).is_ready() {
            return Poll::Ready(None);
        }
        this.outbox.take().map_or(Poll::Pending, |item| Poll::Ready(Some(item)))
    }
}

impl<T, S: Extent> FusedStream for FiberStream<T, S> {
    fn is_terminated(&self) -> bool {
        self.is_finished()
    }
}

#[doc = needs_feature!("futures-core")]
/// What the body of a [`FiberStream`] yields its items with.
///
/// ```
/// let letters = fiber_context::FiberStream::new(|_, y| "ab".chars().for_each(|c| y.suspend(c)));
/// assert!(futures_lite::stream::block_on(letters).eq(['a', 'b']));
/// ```
pub struct StreamYielder<'y, T> {
    awaiter: &'y Awaiter<'y>,
    outbox: &'y Cell<Option<T>>,
}

impl<T> StreamYielder<'_, T> {
    /// Hands `item` to the consumer, and returns at the next poll.
    ///
    /// If the stream is dropped this unwinds, as [`Yielder::suspend`](crate::Yielder::suspend) does.
    #[inline]
    pub fn suspend(&self, item: T) {
        self.try_suspend(item).unwrap_or_else(unwind_or_unit)
    }

    /// As [`suspend`](Self::suspend), in the manner of
    /// [`Yielder::try_suspend`](crate::Yielder::try_suspend).
    ///
    /// ```
    /// let ones = fiber_context::FiberStream::new(|_, y| while y.try_suspend(1).is_ok() {});
    /// assert_eq!(futures_lite::stream::block_on(ones).nth(5), Some(1));
    /// ```
    ///
    /// # Errors
    ///
    /// If the stream is dropped.
    #[inline]
    pub fn try_suspend(&self, item: T) -> Result<(), Cancelled> {
        self.outbox.set(Some(item));
        // If the stream is dropped no poll takes the item, so drop it here.
        self.awaiter.until_next_poll().inspect_err(|_| self.outbox.set(None))
    }
}

impl<T> fmt::Debug for StreamYielder<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StreamYielder").finish_non_exhaustive()
    }
}
