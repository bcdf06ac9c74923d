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

/// The forms of `resume!` and `resume_with!`. It is sound whatever it is given: the caller's
/// expressions are evaluated outside the `unsafe` block, and every path starts at `$crate`.
#[doc(hidden)]
#[macro_export]
macro_rules! __switch {
    (pair $fiber:expr, $value:expr) => {{
        let (fiber, types) = $crate::__private::handle($fiber);
        let mut value = $crate::__private::outgoing(types, $value);
        let planned = $crate::__private::depart(fiber, &mut value);
        unsafe { $crate::__switch!(unchecked swap_here, types, planned) }
    }};
    (unit $fiber:expr) => {
        $crate::__private::keep_handle({
            let (fiber, types) = $crate::__private::unit_handle($fiber);
            let mut value = $crate::__private::outgoing(types, ());
            let planned = $crate::__private::depart(fiber, &mut value);
            unsafe { $crate::__switch!(unchecked swap_here, types, planned) }
        })
    };
    // `match` keeps the temporaries of the slot's expression alive.
    (slot $slot:expr, $value:expr) => {
        match $crate::__private::slot($slot) {
            (slot, types) => {
                let (fiber, mut value) = $crate::__private::empty_slot(slot, $value);
                let planned = $crate::__private::depart(fiber, &mut value);
                $crate::__private::refill_slot(slot, unsafe {
                    $crate::__switch!(unchecked swap_here, types, planned)
                })
            }
        }
    };
    (inject $fiber:expr, $function:expr) => {{
        let (fiber, types) = $crate::__private::handle($fiber);
        let mut injection = $crate::__private::injection(types, $function);
        let planned = $crate::__private::depart_with(fiber, &mut injection);
        unsafe { $crate::__switch!(unchecked store_here, types, planned) }
    }};
    // Compiles only in an unsafe context.
    (unchecked $sequence:ident, $types:ident, $planned:ident) => {{
        let sanitizer = $crate::__private::announce(&$planned);
        let landing = $crate::__private::$sequence!($planned);
        $crate::__private::confirm(sanitizer);
        $crate::__private::arrive($types, landing)
    }};
}
