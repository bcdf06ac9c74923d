//! What a [`Fiber`] can do to its stack without running.

use std::mem;

use super::fiber::Fiber;
use crate::control::abandon::abandon;
use crate::control::root::Root;
use crate::machine;

impl<In, Out> Fiber<In, Out> {
    /// Whether the fiber has run.
    ///
    /// ```
    /// let fiber: fiber_context::Fiber = fiber_context::Fiber::new(|caller, ()| {
    ///     assert!(caller.as_ref().unwrap().is_started());
    ///     (caller.unwrap(), ())
    /// });
    /// assert!(!fiber.is_started());
    /// # drop(fiber.resume(()));
    /// ```
    pub fn is_started(&self) -> bool {
        // SAFETY: the frame of a suspended context lies just below it.
        let resume =
            unsafe { self.context.0.byte_offset(machine::RESUME).cast::<*const ()>().read() };
        resume != machine::fiber_base as *const ()
    }

    /// Frees the fiber's stack, and runs no destructor on it. This also works with
    /// `panic = "abort"`. What the frames own is leaked, coroutines that they are running included.
    ///
    /// ```
    /// use fiber_context::Fiber;
    ///
    /// let fiber: Fiber = Fiber::new(|caller, ()| (caller.unwrap().resume(()).0.unwrap(), ()));
    /// // SAFETY: the fiber has lent nothing, and has no pinned local.
    /// unsafe { fiber.resume(()).0.unwrap().abandon() };
    /// ```
    ///
    /// # Panics
    ///
    /// Unless it [`can_resume_from_any_thread`](Self::can_resume_from_any_thread). The handle is
    /// dropped then.
    ///
    /// # Safety
    ///
    /// - Nothing outside still refers to the fiber's frames. So none of them is inside
    ///   `thread::scope` or a `scope` that has unfinished members, or holds a pinned value that
    ///   is known elsewhere, as a future that waits in a queue is.
    /// - Nothing that outlives it is used in a state that only one of those destructors would repair.
    ///   A slice holds an element twice while `sort_by` calls its closure, for instance.
    /// - It is not unwinding or being dropped.
    #[track_caller]
    pub unsafe fn abandon(self) {
        let Root::Fiber(header) = self.root() else {
            panic!("cannot abandon a thread's own stack, or one that another library made")
        };
        mem::forget(self);
        // SAFETY: the handle owned the fiber, and the caller vouches for its frames.
        unsafe { abandon(header) }
    }

    /// Starts to load this fiber's innermost frames into the processor's caches.
    ///
    /// With thousands of fibers, each resume waits for memory. A scheduler can hide that by calling
    /// this on the fiber that comes after the next.
    ///
    /// ```
    /// use fiber_context::Fiber;
    ///
    /// let [next, after] = [1, 2].map(|n| Fiber::<u32>::new(move |caller, m| (caller.unwrap(), m + n)));
    /// after.prefetch();
    /// assert_eq!(after.resume(next.resume(0).1).1, 3);
    /// ```
    #[inline]
    pub fn prefetch(&self) {
        let context = self.context.0.as_ptr().cast_const();
        (-1..8).for_each(|line| crate::machine::prefetch(context.wrapping_offset(line * 64)));
    }

    /// Gives back the memory below this fiber's suspended frames, as
    /// [`stack::shrink`](crate::stack::shrink) does for the running stack. It does not resume it.
    ///
    /// ```
    /// use fiber_context::Fiber;
    ///
    /// let waiting = Fiber::<()>::new(|caller, ()| (caller.unwrap().resume(()).0.unwrap(), ()));
    /// let waiting = waiting.resume(()).0.unwrap();
    /// waiting.shrink_stack();
    /// assert!(waiting.resume(()).0.is_none());
    /// ```
    #[cfg(not(target_os = "none"))]
    pub fn shrink_stack(&self) {
        // SAFETY: the handle owns the context, which is its stack's deepest.
        unsafe { crate::allocation::shrink_below(self.context.address()) }
    }
}
