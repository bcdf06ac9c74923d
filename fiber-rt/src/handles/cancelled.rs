//! The error of a suspension whose handle was dropped.

use std::any::TypeId;
use std::marker::PhantomData;
use std::{error, fmt, mem};

use crate::control::destructors::fiber_is_in_destructor;
use crate::control::forced;
use crate::layout::CoroutineId;

/// The error of [`Yielder::try_suspend`](crate::Yielder::try_suspend) and its kin: the coroutine or
/// fiber is being dropped, and should come to its end.
///
/// ```
/// use fiber_context::Generator;
///
/// let mut ones = Generator::new(|y| loop {
///     if let Err(cancelled) = y.try_suspend(1) {
///         return assert_eq!(cancelled.to_string(), "the coroutine is being dropped");
///     }
/// });
/// assert_eq!(ones.next(), Some(1));
/// drop(ones);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cancelled {
    /// `None` for a fiber.
    coroutine: Option<CoroutineId>,
    in_destructor: bool,
}

impl Cancelled {
    #[inline(always)]
    pub(super) fn of_coroutine(id: CoroutineId, in_destructor: bool) -> Self {
        Self { coroutine: Some(id), in_destructor }
    }

    #[inline(always)]
    pub(super) fn of_fiber() -> Self {
        Self { coroutine: None, in_destructor: fiber_is_in_destructor() }
    }

    /// Whether the call that failed was made by a destructor that an unwind is running. That must
    /// not [`unwind`](Self::unwind): it should return, or pass on an error.
    ///
    /// ```
    /// use fiber_context::{Generator, Yielder};
    ///
    /// struct Goodbye<'a>(&'a Yielder<(), &'static str>);
    ///
    /// impl Drop for Goodbye<'_> {
    ///     fn drop(&mut self) {
    ///         assert!(self.0.try_suspend("bye").unwrap_err().is_in_destructor());
    ///     }
    /// }
    ///
    /// let mut words = Generator::new(|y| {
    ///     let _goodbye = Goodbye(y);
    ///     y.suspend("hello");
    /// });
    /// assert_eq!(words.next(), Some("hello"));
    /// ```
    #[inline]
    pub fn is_in_destructor(&self) -> bool {
        self.in_destructor
    }

    /// Unwinds the coroutine or fiber, as the call without `try_` would have.
    #[inline(always)]
    pub fn unwind(self) -> ! {
        match self.coroutine {
            Some(id) => forced::unwind_coroutine(id),
            None => forced::unwind_this_fiber(),
        }
    }
}

/// Unwinds, unless that would leave a destructor and the caller can make do with `()`.
#[inline(always)]
pub fn unwind_or_unit<T>(cancelled: Cancelled) -> T {
    if size_of::<T>() == 0 && cancelled.in_destructor && is_unit::<T>() {
        // SAFETY: `T` is `()`.
        return unsafe { mem::transmute_copy(&()) };
    }
    cancelled.unwind()
}

/// Compares `TypeId`s, for a type that need not be `'static`.
fn is_unit<T>() -> bool {
    trait Identified {
        fn id(&self) -> TypeId
        where
            Self: 'static;
    }

    impl<T> Identified for PhantomData<T> {
        fn id(&self) -> TypeId
        where
            Self: 'static,
        {
            TypeId::of::<T>()
        }
    }

    let marker: &dyn Identified = &PhantomData::<T>;
    // SAFETY: the marker holds no data, and `()` has no lifetime that the id could confuse.
    let marker = unsafe { mem::transmute::<&dyn Identified, &(dyn Identified + 'static)>(marker) };
    marker.id() == TypeId::of::<()>()
}

impl fmt::Display for Cancelled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.coroutine.is_some() { "coroutine" } else { "fiber" };
        write!(f, "the {kind} is being dropped")
    }
}

impl error::Error for Cancelled {}
