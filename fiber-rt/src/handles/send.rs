//! Moving a fiber to another thread.

use std::fmt;

use super::fiber::Fiber;
use super::fiber_body;
use super::movable::{Movable, movable};
use crate::allocation::StackOptions;
use crate::system::{StackError, expect_stack};

/// A fiber that may move to another thread: an unstarted one whose closure is `Send`, or one that
/// [`Fiber::into_send`] vouches for.
///
/// ```
/// use fiber_context::SendFiber;
///
/// let double = SendFiber::<u32>::new(|caller, n| (caller.unwrap(), 2 * n));
/// let worker = std::thread::spawn(|| double.into_fiber().resume(21).1);
/// assert_eq!(worker.join().unwrap(), 42);
/// ```
#[must_use = "dropping a fiber ends it"]
pub struct SendFiber<In = (), Out = In>(Movable<Fiber<In, Out>>);

// SAFETY: a shared reference gives access to nothing.
unsafe impl<In, Out> Sync for SendFiber<In, Out> {}

impl<In, Out> SendFiber<In, Out> {
    /// As [`Fiber::new`], for a closure that is `Send`.
    ///
    /// # Panics
    ///
    /// If no stack can be had.
    #[track_caller]
    pub fn new<F>(entry: F) -> Self
    where
        F: FnOnce(Option<Fiber<Out, In>>, In) -> (Fiber<Out, In>, Out) + Send + 'static,
        In: 'static,
        Out: 'static,
    {
        expect_stack(new_send_fiber(StackOptions::default(), entry))
    }

    /// Ties the fiber to the calling thread, where it can then be resumed.
    ///
    /// # Panics
    ///
    /// If this thread cannot run fibers, for a reason that [`StackError`] gives. The fiber is
    /// leaked then, as even dropping it would take a switch.
    #[track_caller]
    pub fn into_fiber(self) -> Fiber<In, Out> {
        self.0.into_inner()
    }
}

/// Makes a [`SendFiber`] on the stack that `options` describe.
pub fn new_send_fiber<In: 'static, Out: 'static, F>(
    options: StackOptions,
    entry: F,
) -> Result<SendFiber<In, Out>, StackError>
where
    F: FnOnce(Option<Fiber<Out, In>>, In) -> (Fiber<Out, In>, Out) + Send + 'static,
{
    // SAFETY: nothing is borrowed.
    let fiber = unsafe { fiber_body::new_fiber(options, (), entry) }?;
    // SAFETY: the stack holds only a `Send` closure, as no `In` or `Out` exists before the first
    // resume. A `SendFiber` must be unwrapped to be resumed. Stacks and their allocators are `Send`.
    Ok(SendFiber(unsafe { Movable::unstarted(fiber) }))
}

impl<In, Out> Fiber<In, Out> {
    /// Lets a started fiber move to another thread: P0876R5's `resume_from_any_thread`.
    ///
    /// ```
    /// use fiber_context::Fiber;
    ///
    /// let fiber = Fiber::<u32>::new(|caller, a| {
    ///     let (caller, b) = caller.unwrap().resume(0);
    ///     (caller.unwrap(), a + b)
    /// });
    /// let started = fiber.resume(1).0.unwrap();
    /// // SAFETY: the fiber holds one integer, and uses no thread-local.
    /// let moving = unsafe { started.into_send() }.unwrap();
    /// assert_eq!(std::thread::spawn(|| moving.into_fiber().resume(2).1).join().unwrap(), 3);
    /// ```
    ///
    /// # Errors
    ///
    /// Gives the handle back unless it
    /// [`can_resume_from_any_thread`](Self::can_resume_from_any_thread).
    ///
    /// # Safety
    ///
    /// - Everything that the fiber's frames own or borrow may be sent to the other thread. That
    ///   includes the frames of the coroutines that it is running, and the handles that it holds.
    /// - No function that is active on it uses a thread-local both before and after the move, be
    ///   it through inlined code. Compilers keep the address of a thread-local across calls.
    /// - It is not unwinding or being dropped, was not made by a `scope`, and is not inside one.
    #[doc(alias = "resume_from_any_thread")]
    pub unsafe fn into_send(self) -> Result<SendFiber<In, Out>, Self> {
        if !self.can_resume_from_any_thread() {
            return Err(self);
        }
        // SAFETY: it is a fiber, and the caller vouches for its frames.
        Ok(SendFiber(unsafe { movable(self) }))
    }
}

impl<In, Out> fmt::Debug for SendFiber<In, Out> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendFiber").finish_non_exhaustive()
    }
}
