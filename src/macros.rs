//! The switch macros. These wrappers exist to pass `$crate` on, so that the expansions work
//! however this crate is named or re-exported.

/// Switches to a [`Fiber`](crate::Fiber), with the `asm!` block at the call site.
///
/// | Form | Gives |
/// |---|---|
/// | `resume!(fiber)` | `Option<Fiber>`, for a `Fiber<(), ()>` |
/// | `resume!(fiber, value)` | `(Option<Fiber<In, Out>>, Out)`, as [`Fiber::resume`](crate::Fiber::resume) |
/// | `resume!(&mut slot)`, `resume!(&mut slot, value)` | `Out` |
///
/// `slot` is an `Option<Fiber<In, Out>>`. It is emptied, and then refilled with the handle that
/// comes back. The arguments are evaluated once, in order, and not in an unsafe context.
///
/// ```
/// use fiber_context::{Fiber, resume};
///
/// let mut squares = Some(Fiber::<u32>::new(|mut caller, mut n| {
///     loop {
///         n = resume!(&mut caller, n * n);
///     }
/// }));
/// assert_eq!(resume!(&mut squares, 3), 9);
/// assert_eq!(resume!(&mut squares, 4), 16);
/// ```
///
/// # Panics
///
/// If `slot` is empty, and as [`Fiber::resume`](crate::Fiber::resume) does.
#[macro_export]
macro_rules! resume {
    ($($arguments:tt)*) => {
        $crate::__private::resume!($crate; $($arguments)*)
    };
}

/// [`Fiber::resume_with`](crate::Fiber::resume_with), with the `asm!` block at the call site.
///
/// ```
/// use fiber_context::{Fiber, resume_with};
///
/// let echo = Fiber::<u32>::new(|caller, n| (caller.unwrap(), n));
/// assert_eq!(resume_with!(echo, |caller| (Some(caller), 7)), (None, 7));
/// ```
#[macro_export]
macro_rules! resume_with {
    ($($arguments:tt)*) => {
        $crate::__private::resume_with!($crate; $($arguments)*)
    };
}
