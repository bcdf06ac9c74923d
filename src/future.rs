//! The bridge to futures.
//!
//! The body runs in a coroutine, which each `poll` resumes. [`Awaiter::wait`] polls the inner future
//! on the coroutine's stack, with the waker of the outer poll. While that future is pending the
//! coroutine suspends, and the outer poll returns `Pending`.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use fiber_rt::Callee;
use fiber_rt::stack::expect_stack;

use crate::handle::{handle_methods, unchecked_methods};
use crate::stack::StackError;
use crate::{Builder, Cancelled, Coroutine, CoroutineState, Extent, Unscoped, Within, Yielder};

/// Unoptimised, flate2's and png's encoders overflow the default stack while they are made.
const DEBUG_STACK_SIZE: usize = 1024 * 1024;

/// What a poll sends: its waker, if that differs from the last.
type NewWaker = Option<Rc<Waker>>;

/// A future that runs blocking-style code, which can wait for other futures from any call depth.
///
/// It works on any executor. The body starts at the first poll, and its panic comes out of `poll`.
/// Dropping the future unwinds the body, which drops the future that it was waiting for.
///
/// In a debug build its default stack is 1 MiB, as the libraries that such code calls need it there.
///
/// ```
/// use fiber_context::FiberFuture;
///
/// async fn fetch(key: u32) -> u32 {
///     key * 10
/// }
///
/// // The closure given to `map` could not use `.await`.
/// let total = FiberFuture::new(|awaiter| {
///     (1..=3).map(|key| awaiter.wait(fetch(key))).sum::<u32>()
/// });
/// assert_eq!(futures_lite::future::block_on(total), 60);
/// ```
///
/// # With a multi-threaded runtime
///
/// A started fiber stays on its thread, so this future is not `Send`. Make it on a thread that
/// keeps it: in a tokio `LocalSet`, or in a `LocalPoolHandle` of `tokio-util`, which spreads many
/// of them over a few threads. It can use the runtime's sockets, timers and channels from there.
///
/// ```
/// use fiber_context::FiberFuture;
/// use tokio_util::task::LocalPoolHandle;
///
/// # tokio::runtime::Builder::new_multi_thread().build().unwrap().block_on(async {
/// let pool = LocalPoolHandle::new(2);
/// let elsewhere = tokio::spawn(async { 6 });
/// let task = pool.spawn_pinned(|| {
///     FiberFuture::new(|awaiter| awaiter.wait(elsewhere).unwrap() * 7)
/// });
/// assert_eq!(task.await.unwrap(), 42);
/// # });
/// ```
#[must_use = "futures do nothing unless you `.await` or poll them"]
pub struct FiberFuture<T, S: Extent = Unscoped> {
    body: Coroutine<NewWaker, (), T, S>,
    /// The waker of the latest poll.
    waker: Option<Rc<Waker>>,
}

impl<T: 'static> FiberFuture<T> {
    /// Makes a future of what `body` returns.
    ///
    /// # Panics
    ///
    /// If no stack can be had.
    #[track_caller]
    pub fn new<F>(body: F) -> Self
    where
        F: FnOnce(&Awaiter<'_>) -> T + 'static,
    {
        expect_stack(Builder::new().future(body))
    }
}

impl<'a, S: Within<'a>> Builder<S> {
    /// Makes a [`FiberFuture`].
    ///
    /// # Errors
    ///
    /// If no stack can be had.
    pub fn future<T: 'a, F>(self, body: F) -> Result<FiberFuture<T, S>, StackError>
    where
        F: FnOnce(&Awaiter<'_>) -> T + 'a,
    {
        let builder = self.sized_for_async_code();
        let body = builder.coroutine(|yielder, waker| body(&Awaiter::new(yielder, waker)))?;
        Ok(FiberFuture { body, waker: None })
    }
}

impl<S> Builder<S> {
    fn sized_for_async_code(mut self) -> Self {
        if cfg!(debug_assertions) && self.options.allocator.is_none() {
            self.options.size.get_or_insert(DEBUG_STACK_SIZE);
        }
        self
    }
}

unchecked_methods! {
    impl[T] FiberFuture<T>;
    unsafe fn future_unchecked(builder, body: FnOnce(&Awaiter<'_>) -> T) {
        let builder = builder.sized_for_async_code();
        // SAFETY: the caller keeps the borrows alive.
        let body = unsafe {
            builder.coroutine_unchecked(|yielder, waker| body(&Awaiter::new(yielder, waker)))
        }?;
        Ok(FiberFuture { body, waker: None })
    }
    example: "FiberFuture::<usize>", "|awaiter| awaiter.wait(async { word.len() })";
}

handle_methods! {
    impl[T] FiberFuture<T>;
    state: |future| future.callee();
    example: "FiberFuture::new(|awaiter| awaiter.wait(async {}))";
}

impl<T, S: Extent> FiberFuture<T, S> {
    #[inline(always)]
    pub(crate) fn callee(&self) -> &Callee<NewWaker, (), T> {
        self.body.callee()
    }
}

impl<T, S: Extent> Future for FiberFuture<T, S> {
    type Output = T;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let this = self.get_mut();
        assert!(!this.body.is_finished(), "polled a `FiberFuture` that has finished");
        let waker = match &this.waker {
            Some(known) if known.will_wake(context.waker()) => None,
            _ => Some(Rc::clone(this.waker.insert(Rc::new(context.waker().clone())))),
        };
        match this.body.resume(waker) {
            CoroutineState::Yielded(()) => Poll::Pending,
            CoroutineState::Complete(output) => Poll::Ready(output),
        }
    }
}

/// What the body of a [`FiberFuture`] or of a `FiberStream` waits with. Pass it down to any function
/// that needs to wait.
///
/// ```
/// use fiber_context::{Awaiter, FiberFuture};
///
/// fn factorial(awaiter: &Awaiter<'_>, n: u64) -> u64 {
///     awaiter.wait(futures_lite::future::yield_now());
///     if n == 0 { 1 } else { n * factorial(awaiter, n - 1) }
/// }
///
/// let future = FiberFuture::new(|awaiter| factorial(awaiter, 5));
/// assert_eq!(futures_lite::future::block_on(future), 120);
/// ```
pub struct Awaiter<'y> {
    yielder: &'y Yielder<NewWaker, ()>,
    /// The waker of the latest poll.
    waker: RefCell<Rc<Waker>>,
    /// Counts the suspensions, so that a `wait` can tell that a nested one has suspended.
    polls: Cell<u64>,
    #[cfg(feature = "tracing")]
    spans: crate::spans::PollerSpans,
}

impl<'y> Awaiter<'y> {
    #[inline]
    fn new(yielder: &'y Yielder<NewWaker, ()>, waker: NewWaker) -> Self {
        let waker = waker.expect("the first poll sends its waker");
        Self {
            yielder,
            waker: RefCell::new(waker),
            polls: Cell::new(0),
            #[cfg(feature = "tracing")]
            spans: crate::spans::PollerSpans::new(),
        }
    }

    /// `yielder` is `self.yielder`. As a parameter it can stay in a register across the caller's loop.
    #[inline(always)]
    fn suspend(&self, yielder: &Yielder<NewWaker, ()>) -> Result<NewWaker, Cancelled> {
        #[cfg(feature = "tracing")]
        return self.spans.around(|| yielder.try_suspend(()));
        #[cfg(not(feature = "tracing"))]
        yielder.try_suspend(())
    }

    /// Suspends the body until `future` is ready: an `.await` that works at any call depth.
    ///
    /// # When the `FiberFuture` is dropped
    ///
    /// This unwinds. A destructor that an unwind is running cannot be unwound, so there a future that
    /// is not ready aborts: such a destructor must call [`try_wait`](Self::try_wait).
    pub fn wait<F: IntoFuture>(&self, future: F) -> F::Output {
        self.try_wait(future).unwrap_or_else(|cancelled| cancelled.unwind())
    }

    /// As [`wait`](Self::wait), in the manner of [`Yielder::try_suspend`].
    ///
    /// ```
    /// use futures_lite::future::{block_on, pending, poll_once};
    ///
    /// let future = fiber_context::FiberFuture::new(|awaiter| {
    ///     assert!(awaiter.try_wait(pending::<()>()).is_err());
    /// });
    /// assert_eq!(block_on(poll_once(future)), None);
    /// ```
    ///
    /// # Errors
    ///
    /// If the [`FiberFuture`] is dropped.
    pub fn try_wait<F: IntoFuture>(&self, future: F) -> Result<F::Output, Cancelled> {
        let (mut future, yielder) = (pin!(future.into_future()), self.yielder);
        loop {
            let (waker, mut polls) = (Rc::clone(&self.waker.borrow()), self.polls.get());
            loop {
                if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker))
                {
                    return Ok(output);
                }
                // That poll may have called `wait` itself and suspended. The wake-up meant for this
                // future may then be spent, or the waker replaced, so poll again before suspending.
                if self.polls.get() != polls {
                    break;
                }
                let latest = self.suspend(yielder)?;
                polls += 1;
                self.polls.set(polls);
                if let Some(latest) = latest {
                    self.waker.replace(latest);
                    break;
                }
            }
        }
    }

    /// Makes the running poll return `Pending`, though no future is waited for.
    #[cfg(feature = "futures-core")]
    #[inline]
    pub(crate) fn until_next_poll(&self) -> Result<(), Cancelled> {
        if let Some(latest) = self.suspend(self.yielder)? {
            self.waker.replace(latest);
        }
        self.polls.update(|polls| polls + 1);
        Ok(())
    }
}

impl fmt::Debug for Awaiter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Awaiter").finish_non_exhaustive()
    }
}
