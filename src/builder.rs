//! Stack options, and the fallible constructors. Each kind of coroutine adds its own
//! constructor, in its own file.

use std::fmt;

use fiber_rt::Callee;
use fiber_rt::stack::StackOptions;

use crate::stack::{StackAllocator, StackError};
use crate::{Fiber, SendFiber, Unscoped, Within, Yielder};

/// Makes any kind of fiber or coroutine on a chosen stack, and returns an error if there is none to
/// be had. [`Scope::builder`](crate::Scope::builder) gives one whose products may borrow.
///
/// ```
/// use fiber_context::Builder;
///
/// let numbers = Builder::new().stack_size(1 << 20).generator(|y| y.suspend(1))?;
/// assert!(numbers.eq([1]));
/// # Ok::<(), fiber_context::stack::StackError>(())
/// ```
#[must_use = "a builder does nothing until it makes a fiber or coroutine"]
pub struct Builder<S = Unscoped> {
    pub(crate) options: StackOptions,
    pub(crate) extent: S,
}

impl Builder {
    /// The defaults: a guarded stack of 256 KiB from the thread's cache.
    #[inline]
    pub fn new() -> Self {
        Self::within(Unscoped(()))
    }

    /// Makes a [`SendFiber`].
    ///
    /// # Errors
    ///
    /// If no stack can be had.
    pub fn send_fiber<In: 'static, Out: 'static, F>(
        self,
        entry: F,
    ) -> Result<SendFiber<In, Out>, StackError>
    where
        F: FnOnce(Option<Fiber<Out, In>>, In) -> (Fiber<Out, In>, Out) + Send + 'static,
    {
        fiber_rt::new_send_fiber(self.options, entry)
    }

    /// As [`Fiber::new_unchecked`], on the chosen stack.
    ///
    /// ```
    /// let (word, builder) = (String::from("borrowed"), fiber_context::Builder::new());
    /// // SAFETY: the fiber ends in the next statement, while `word` lives.
    /// let length = unsafe { builder.fiber_unchecked(|caller, ()| (caller.unwrap(), word.len())) }?;
    /// assert_eq!(length.resume(()).1, 8);
    /// # Ok::<(), fiber_context::stack::StackError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If no stack can be had.
    ///
    /// # Safety
    ///
    /// As for [`Fiber::new_unchecked`].
    pub unsafe fn fiber_unchecked<In, Out, F>(self, entry: F) -> Result<Fiber<In, Out>, StackError>
    where
        F: FnOnce(Option<Fiber<Out, In>>, In) -> (Fiber<Out, In>, Out),
    {
        // SAFETY: the caller keeps the borrows alive.
        unsafe { fiber_rt::new_fiber(self.options, (), entry) }
    }
}

impl<S> Builder<S> {
    #[inline]
    pub(crate) fn within(extent: S) -> Self {
        Self { options: StackOptions::default(), extent }
    }

    /// Makes the stack larger by room for copies of a `T`. `fiber-rt` does that for the types that a
    /// switch carries. This is for a value that travels another way, as through a shared cell.
    #[inline(always)]
    pub(crate) fn room_for<T>(mut self) -> Self {
        self.options.extra_payload += size_of::<T>();
        self
    }

    /// Asks for at least `bytes` of stack. The default allocator rounds up to a power of two, and
    /// to 32 KiB. Only the pages that are touched take memory.
    #[inline]
    pub fn stack_size(mut self, bytes: usize) -> Self {
        (self.options.size, self.options.is_exact) = (Some(bytes), false);
        self
    }

    /// Gives the frames `bytes` of stack and no more, so that a guest overflows at the same depth on
    /// every run. The size is rounded up to 16 bytes, and to 32 KiB, or on bare metal to 256 bytes.
    ///
    /// Such stacks are cached like any other. A large closure or value gets no extra room for its
    /// copies, as it does with [`stack_size`](Self::stack_size).
    ///
    /// ```
    /// use fiber_context::{Builder, stack};
    ///
    /// let builder = Builder::new().exact_stack_size(600_000);
    /// let mut probe = builder.generator(|y| y.suspend(stack::remaining().unwrap()))?;
    /// assert!((590_000..600_000).contains(&probe.next().unwrap()));
    /// # Ok::<(), stack::StackError>(())
    /// ```
    #[inline]
    pub fn exact_stack_size(mut self, bytes: usize) -> Self {
        (self.options.size, self.options.is_exact) = (Some(bytes), true);
        self
    }

    /// Replaces the advice that follows "a fiber overflowed its stack of 256 KiB.", for this stack
    /// and its segments. A runtime can so name a setting that its own users can reach.
    ///
    /// ```
    /// let builder = fiber_context::Builder::new().overflow_advice("Raise `--guest-stack`.");
    /// assert!(builder.generator(|y| y.suspend(1))?.eq([1]));
    /// # Ok::<(), fiber_context::stack::StackError>(())
    /// ```
    #[cfg(not(target_os = "none"))]
    #[inline]
    pub fn overflow_advice(mut self, advice: &'static str) -> Self {
        self.options.overflow_advice = Some(advice);
        self
    }

    /// Takes the stack from `allocator` instead of the thread's cache.
    pub fn allocator(mut self, allocator: impl StackAllocator) -> Self {
        self.options.take_from(allocator);
        self
    }

    /// Makes [`stack::high_water_mark`](crate::stack::high_water_mark) work, by filling the stack
    /// with a pattern. That touches every page, so use it to size stacks, not in production.
    #[inline]
    pub fn track_high_water(mut self) -> Self {
        self.options.track_high_water = true;
        self
    }
}

impl<'a, S: Within<'a>> Builder<S> {
    /// Makes a [`Fiber`].
    ///
    /// ```
    /// let negate = fiber_context::Builder::new().fiber(|caller, n: i32| (caller.unwrap(), -n));
    /// assert_eq!(negate.unwrap().resume(1).1, -1);
    /// ```
    ///
    /// # Errors
    ///
    /// If no stack can be had.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn fiber<In: 'a, Out: 'a, F>(self, entry: F) -> Result<Fiber<In, Out>, StackError>
    where
        F: FnOnce(Option<Fiber<Out, In>>, In) -> (Fiber<Out, In>, Out) + 'a,
    {
        // SAFETY: every type outlives `'a`, which lasts until the fiber drops the token.
        unsafe { fiber_rt::new_fiber(self.options, self.extent.register(), entry) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn callee<In: 'a, Yield: 'a, Return: 'a, F>(
        self,
        body: F,
    ) -> Result<Callee<In, Yield, Return>, StackError>
    where
        F: FnOnce(&Yielder<In, Yield>, In) -> Return + 'a,
    {
        // SAFETY: every type outlives `'a`, which lasts until the fiber drops the token.
        unsafe { Callee::new(self.options, self.extent.register(), body) }
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> fmt::Debug for Builder<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("stack_size", &self.options.size)
            .field("exact", &self.options.is_exact)
            .field("custom_allocator", &self.options.allocator.is_some())
            .field("track_high_water", &self.options.track_high_water)
            .finish()
    }
}
