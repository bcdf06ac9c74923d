//! The methods that every kind of coroutine has. They are inherent, so a macro writes them.

/// Implements the shared methods, and `Debug`, for a handle whose last type parameter is its extent.
///
/// - `state` is an expression for a `Callee`, or for something that has the same methods.
/// - `before_ending` runs before the coroutine is cancelled or abandoned.
/// - `example` makes one for the documentation.
macro_rules! handle_methods {
    (
        impl[$($generics:tt)*] $name:ident<$($parameter:ident),*>;
        state: |$this:ident| $state:expr;
        $(before_ending: $before_ending:expr;)?
        example: $example:literal;
    ) => {
        impl<$($generics)*, S: $crate::Extent> $name<$($parameter),*, S> {
            /// Whether the body has begun, or was cancelled or abandoned.
            ///
            #[doc = $crate::handle::example!($example, "assert!(!handle.is_started());")]
            #[inline]
            pub fn is_started(&self) -> bool {
                let $this = self;
                $state.is_started()
            }

            /// Whether the body has returned or panicked, or was cancelled or abandoned.
            ///
            #[doc = $crate::handle::example!($example, "assert!(!handle.is_finished());")]
            #[inline]
            pub fn is_finished(&self) -> bool {
                let $this = self;
                $state.is_finished()
            }

            /// Does what a drop does, in place. It is finished afterwards.
            ///
            #[doc = $crate::handle::example!(
                $example,
                "handle.cancel();",
                "assert!(handle.is_finished());"
            )]
            ///
            /// # Panics
            ///
            /// If the body panics meanwhile.
            #[inline]
            #[doc(alias = "force_unwind")]
            pub fn cancel(&mut self) {
                let $this = self;
                $($before_ending;)?
                $state.cancel();
            }

            /// Frees the stack, and runs no destructor on it. This also works with `panic = "abort"`.
            ///
            /// What the closure and the frames own is leaked, other coroutines included.
            ///
            #[doc = $crate::handle::example!(
                $example,
                "// SAFETY: the body has lent nothing, and has no pinned local.",
                "unsafe { handle.abandon() };"
            )]
            ///
            /// # Safety
            ///
            /// - Nothing outside still refers to the frames. So none of them is inside
            ///   `thread::scope`, a pool's `join`, or a [`scope`](crate::scope) that has unfinished
            ///   fibers, or holds a pinned value that is known elsewhere, as a future that waits in
            ///   a queue is.
            /// - Nothing that outlives it is used in a state that only one of those destructors would
            ///   repair. A slice holds an element twice while `sort_by` calls its closure, for instance.
            /// - The body is not unwinding.
            pub unsafe fn abandon(mut self) {
                // SAFETY: as the caller promises.
                unsafe { self.abandon_in_place() }
            }

            /// As [`abandon`](Self::abandon), for a handle in a field. It is finished afterwards.
            ///
            #[doc = $crate::handle::example!(
                $example,
                "// SAFETY: the body has lent nothing, and has no pinned local.",
                "unsafe { handle.abandon_in_place() };",
                "assert!(handle.is_finished());"
            )]
            ///
            /// # Safety
            ///
            /// As for [`abandon`](Self::abandon).
            #[doc(alias = "force_reset")]
            pub unsafe fn abandon_in_place(&mut self) {
                let $this = self;
                $($before_ending;)?
                // SAFETY: as the caller promises.
                unsafe { $state.abandon() }
            }

            /// Where its stack and guard lie, also before it starts: for the limit that compiled code
            /// checks, say. Segments are not included. `None` once it has finished.
            ///
            #[doc = $crate::handle::example!(
                $example,
                "let location = handle.stack_location().unwrap();",
                "assert_eq!(location.guard().end, location.stack().start);"
            )]
            #[cfg(not(target_os = "none"))]
            pub fn stack_location(&self) -> Option<$crate::stack::Location> {
                let $this = self;
                $state.stack_location()
            }

            /// The memory for a garbage collector to scan, as
            /// [`Fiber::live_ranges`](crate::Fiber::live_ranges) gives it. There is none while the
            /// body runs, or once it has finished.
            ///
            #[doc = $crate::handle::example!($example, "assert_eq!(handle.live_ranges().count(), 1);")]
            #[cfg(not(target_os = "none"))]
            pub fn live_ranges(&self) -> impl Iterator<Item = std::ops::Range<*const u8>> {
                let $this = self;
                $state.live_ranges()
            }
        }

        impl<$($generics)*, S: $crate::Extent> std::fmt::Debug for $name<$($parameter),*, S> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).field("finished", &self.is_finished()).finish()
            }
        }
    };
}

/// Implements the `unsafe` ways around `'static` and `!Send`, for a handle that alone owns its
/// coroutine.
///
/// The given function becomes a method of `Builder`. It must do what the checked constructor does,
/// without the lifetime bounds.
///
/// `example` is a handle's type, and a body for it that borrows `word`.
macro_rules! unchecked_methods {
    (
        impl[$($generics:tt)*] $name:ident<$($parameter:ident),*>;
        unsafe fn $method:ident($builder:ident, $body:ident: $bound:path) $make:block
        example: $type:literal, $example:literal;
    ) => {
        impl<$($generics)*> $name<$($parameter),*> {
            /// [`new`](Self::new) without the `'static` bounds. [`scope`](crate::scope) is the safe
            /// way to borrow.
            ///
            /// ```
            /// # use fiber_context::*;
            /// let word = String::from("borrowed");
            /// // SAFETY: the handle is dropped before `word`.
            #[doc = concat!("let handle = unsafe { ", $type, "::new_unchecked(", $example, ") };")]
            /// drop(handle);
            /// ```
            ///
            /// # Safety
            ///
            /// The body must have finished, or have been cancelled, dropped or abandoned, before any
            /// lifetime in `F` or in the handle's type ends, also when the caller is unwound.
            /// Forgetting the handle does not count, nor does a drop that gives up on a body which
            /// keeps suspending. That drop panics, unless an unwind is running it.
            ///
            /// # Panics
            ///
            /// If no stack can be had.
            #[inline]
            #[track_caller]
            pub unsafe fn new_unchecked<F: $bound>(body: F) -> Self {
                // SAFETY: as the caller promises.
                fiber_rt::stack::expect_stack(unsafe { $crate::Builder::new().$method(body) })
            }

            /// Lets the handle move to other threads, now and whenever its body is suspended.
            ///
            /// ```
            /// # use fiber_context::*;
            /// let word = "static";
            #[doc = concat!("let handle = ", $type, "::new(move ", $example, ");")]
            /// // SAFETY: the body holds only a `&str`, and uses no thread-local.
            /// let moving = unsafe { handle.into_send() };
            /// assert!(!std::thread::spawn(|| moving.into_inner().is_started()).join().unwrap());
            /// ```
            ///
            /// # Safety
            ///
            /// Each time that the result moves to another thread, this holds for its content. Safe
            /// code can replace that through [`Movable::get_mut`](crate::Movable::get_mut), so keep
            /// the result from code that you do not know.
            ///
            /// - Everything that the closure and the frames own or borrow may be sent there. That
            ///   includes the futures that they wait for, the handles that they hold, the frames of
            ///   the coroutines that they are running, and a result that the handle still keeps.
            /// - No function that is active on it uses a thread-local both before and after the move,
            ///   be it through inlined code. Compilers keep the address of a thread-local across calls.
            /// - It is not unwinding, and no fiber that borrows its yielder is unfinished.
            pub unsafe fn into_send(self) -> $crate::Movable<Self> {
                // SAFETY: the caller vouches for the user's values. Each `Rc` of our own is shared
                // only by the handle and its frames, which move together.
                unsafe { fiber_rt::movable(self) }
            }
        }

        impl $crate::Builder {
            #[doc = concat!("As [`", stringify!($name), "::new_unchecked`], on the chosen stack.")]
            ///
            /// ```
            /// # use fiber_context::*;
            /// let (word, builder) = (String::from("borrowed"), Builder::new().stack_size(1 << 20));
            /// // SAFETY: the handle is dropped before `word`.
            #[doc = concat!("let handle: ", $type, " =")]
            #[doc = concat!("    unsafe { builder.", stringify!($method), "(", $example, ") }?;")]
            /// drop(handle);
            /// # Ok::<(), stack::StackError>(())
            /// ```
            ///
            /// # Errors
            ///
            /// If no stack can be had.
            ///
            /// # Safety
            ///
            #[doc = concat!("As for [`", stringify!($name), "::new_unchecked`].")]
            #[cfg_attr(not(debug_assertions), inline(always))]
            pub unsafe fn $method<$($generics)*, F: $bound>(
                self,
                $body: F,
            ) -> Result<$name<$($parameter),*>, $crate::stack::StackError> {
                let $builder = self;
                $make
            }
        }
    };
}

/// A doctest that makes `handle`, and goes on with the lines.
macro_rules! example {
    ($handle:literal $(, $line:literal)*) => {
        concat!(
            "```\n# use fiber_context::*;\n# #[allow(unused_mut)]\nlet mut handle = ", $handle, ";\n",
            $($line, "\n",)*
            "```"
        )
    };
}

pub(crate) use {example, handle_methods, unchecked_methods};
