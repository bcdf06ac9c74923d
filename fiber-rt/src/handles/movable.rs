//! Moving a handle to another thread, which must be prepared before it can switch.

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::allocation;
use crate::system::expect_stack;

/// A coroutine of any kind that may move between threads, because the caller of its `into_send`
/// vouches for it. If it holds an iterator, a future or a stream, it is one.
///
/// ```
/// use std::pin::pin;
/// use std::task::{Context, Poll, Waker};
/// use fiber_context::FiberFuture;
///
/// // SAFETY: the body holds only an integer, and uses no thread-local.
/// let future = unsafe { FiberFuture::new(|awaiter| awaiter.wait(async { 6 }) * 7).into_send() };
/// let worker = std::thread::spawn(|| pin!(future).poll(&mut Context::from_waker(Waker::noop())));
/// assert_eq!(worker.join().unwrap(), Poll::Ready(42));
/// ```
///
/// # Panics
///
/// Every use panics, and leaks the content, on a thread that cannot run fibers.
#[derive(Debug)]
#[must_use = "dropping a coroutine ends it"]
pub struct Movable<T>(ManuallyDrop<T>);

// SAFETY: the caller of `movable` or `unstarted` vouched for it.
unsafe impl<T> Send for Movable<T> {}

/// Wraps a handle.
///
/// # Safety
///
/// It may be sent to another thread whenever its coroutine is suspended.
pub unsafe fn movable<T>(handle: T) -> Movable<T> {
    allocation::expect_migration();
    Movable(ManuallyDrop::new(handle))
}

impl<T> Movable<T> {
    /// As [`movable`], but leaves the stack cache its fast path, which only the move of a started
    /// stack would break.
    ///
    /// # Safety
    ///
    /// The handle may be sent to another thread, and is not resumed while it is wrapped.
    pub(super) unsafe fn unstarted(handle: T) -> Self {
        Self(ManuallyDrop::new(handle))
    }

    /// The content, for use on the calling thread.
    #[track_caller]
    pub fn get_mut(&mut self) -> &mut T {
        prepare_thread();
        &mut self.0
    }

    /// Ties the content to the calling thread.
    #[track_caller]
    pub fn into_inner(self) -> T {
        let mut this = ManuallyDrop::new(self);
        prepare_thread();
        // SAFETY: `this` is never dropped or used again.
        unsafe { ManuallyDrop::take(&mut this.0) }
    }
}

#[inline]
#[track_caller]
fn prepare_thread() {
    expect_stack(allocation::prepare_thread());
}

impl<T: Iterator> Iterator for Movable<T> {
    type Item = T::Item;

    fn next(&mut self) -> Option<T::Item> {
        self.get_mut().next()
    }
}

#[cfg(feature = "futures-core")]
impl<T: futures_core::Stream + Unpin> futures_core::Stream for Movable<T> {
    type Item = T::Item;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T::Item>> {
        Pin::new(Movable::get_mut(&mut self)).poll_next(context)
    }
}

impl<T: Future + Unpin> Future for Movable<T> {
    type Output = T::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T::Output> {
        Pin::new(Movable::get_mut(&mut self)).poll(context)
    }
}

impl<T> Drop for Movable<T> {
    fn drop(&mut self) {
        prepare_thread();
        // SAFETY: this is the last use of the content.
        unsafe { ManuallyDrop::drop(&mut self.0) }
    }
}
