//! Coroutines that pass control straight to one another.
//!
//! `call` resumes a coroutine as usual. `yield_to` then hands that resumer on to the sibling, so
//! whichever coroutine suspends in the end returns to the `call`. Such a run is a *chain*.
//!
//! The handle, its [`Sibling`]s and the body all point to one [`Shared`], which holds the coroutine
//! while it is suspended. Whoever switches to it takes it out, so it cannot be entered twice.

use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;
use std::mem;
use std::ops::Range;
use std::rc::Rc;

use fiber_rt::stack::expect_stack;
use fiber_rt::{Callee, unwind_or_unit};

use crate::extent::Cancel;
use crate::handle::handle_methods;
use crate::stack::{Location, StackError};
use crate::{Builder, Cancelled, Extent, Unscoped, Within, Yielder};

/// Every symmetric coroutine has this one type, so that any of them can return to the `call` that
/// began the chain. It yields its [`Shared`], which tells `call` where to put it back. The user's
/// values differ in type, so they travel in each coroutine's inbox instead.
type RawCoroutine = Callee<(), Rc<Shared>, ()>;

#[derive(Default)]
struct Shared {
    /// Empty while it runs, and once it has ended.
    suspended: Cell<Option<RawCoroutine>>,
    /// Set once it has ended, or was dropped while running and must end at its next suspension.
    finished: Cell<bool>,
}

impl Shared {
    #[inline]
    fn with_callee<T>(&self, test: impl FnOnce(Option<&RawCoroutine>) -> T) -> T {
        let callee = self.suspended.take();
        let answer = test(callee.as_ref());
        mem::forget(self.suspended.replace(callee));
        answer
    }

    #[inline]
    #[track_caller]
    fn take_callee(&self) -> RawCoroutine {
        match self.suspended.take() {
            Some(callee) => callee,
            None if self.finished.get() => {
                panic!("switched to a symmetric coroutine that has finished")
            }
            None => panic!("switched to a symmetric coroutine that is running"),
        }
    }
}

/// What `handle_methods!` calls.
impl Shared {
    fn is_started(&self) -> bool {
        self.with_callee(|callee| callee.is_none_or(Callee::is_started))
    }

    fn is_finished(&self) -> bool {
        self.finished.get()
    }

    /// # Safety
    ///
    /// As for `Callee::abandon`.
    unsafe fn abandon(&self) {
        self.finished.set(true);
        if let Some(callee) = self.suspended.take() {
            // SAFETY: as the caller promises.
            unsafe { callee.abandon() }
        }
    }

    fn stack_location(&self) -> Option<Location> {
        self.with_callee(|callee| callee?.stack_location())
    }

    fn live_ranges(&self) -> impl Iterator<Item = Range<*const u8>> {
        self.with_callee(|callee| Vec::from_iter(callee.into_iter().flat_map(Callee::live_ranges)))
            .into_iter()
    }
}

impl Cancel for Shared {
    fn cancel(&self) -> bool {
        self.finished.set(true);
        self.suspended.take().is_some()
    }
}

/// The handle has one, to end the coroutine. The body has one too, to mark it finished when it ends.
struct CancelOnDrop(Rc<Shared>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

/// A coroutine that can yield straight to a sibling: N3985's `symmetric_coroutine<T>::call_type`.
///
/// [`call`](Self::call) begins a chain, in which coroutines pass control among themselves, in one
/// switch each, until one of them suspends, returns or panics; that ends the `call`.
///
/// Dropping it unwinds the body: at once if that is suspended, or else when it next yields. One
/// that is abandoned while it runs is dropped in that way, and while it runs it has no
/// `stack_location`. Its [`Sibling`]s share it, so it has no `new_unchecked` or `into_send`.
///
/// ```
/// use fiber_context::{SymmetricCoroutine, scope};
///
/// let mut lengths = Vec::new();
/// scope(|s| {
///     let record = s.symmetric_coroutine(|y, mut length: usize| {
///         loop {
///             lengths.push(length);
///             length = y.suspend();
///         }
///     });
///     let next = record.sibling();
///     let measure = SymmetricCoroutine::new(move |y, mut word: &str| {
///         loop {
///             word = y.yield_to(&next, word.len());
///         }
///     });
///     measure.call("one");
///     measure.call("three");
/// });
/// assert_eq!(lengths, [3, 5]);
/// ```
#[must_use = "a coroutine does nothing until it is called"]
#[doc(alias = "call_type")]
pub struct SymmetricCoroutine<T = (), S: Extent = Unscoped> {
    sibling: Sibling<T>,
    _cancel_on_drop: CancelOnDrop,
    extent: PhantomData<S>,
}

impl<T: 'static> SymmetricCoroutine<T> {
    /// Makes a symmetric coroutine. The first switch to it calls `body` with the value passed.
    ///
    /// # Panics
    ///
    /// If no stack can be had.
    #[track_caller]
    pub fn new<F>(body: F) -> Self
    where
        F: FnOnce(&SymmetricYielder<'_, T>, T) + 'static,
    {
        expect_stack(Builder::new().symmetric_coroutine(body))
    }
}

impl<'a, S: Within<'a>> Builder<S> {
    /// Makes a [`SymmetricCoroutine`].
    ///
    /// # Errors
    ///
    /// If no stack can be had.
    pub fn symmetric_coroutine<T: 'a, F>(
        self,
        body: F,
    ) -> Result<SymmetricCoroutine<T, S>, StackError>
    where
        F: FnOnce(&SymmetricYielder<'_, T>, T) + 'a,
    {
        let sibling = Sibling { shared: Rc::default(), inbox: Rc::default() };
        let (own, extent) = (sibling.clone(), self.extent);
        let callee = self.room_for::<T>().callee(move |yielder, ()| {
            let _cancel_on_drop = CancelOnDrop(Rc::clone(&own.shared));
            let first = own.receive();
            body(&SymmetricYielder { yielder, own }, first);
        })?;
        sibling.shared.suspended.set(Some(callee));
        extent.cancel_at_end(Rc::<Shared>::downgrade(&sibling.shared));
        Ok(SymmetricCoroutine {
            _cancel_on_drop: CancelOnDrop(Rc::clone(&sibling.shared)),
            sibling,
            extent: PhantomData,
        })
    }
}

impl<T, S: Extent> SymmetricCoroutine<T, S> {
    /// Runs the coroutine with `value`, and returns when the chain that it begins comes back.
    ///
    /// # Panics
    ///
    /// If the coroutine is running or has finished, or a coroutine in the chain panics.
    #[inline]
    #[track_caller]
    pub fn call(&self, value: T) {
        if let Some((callee, shared)) = self.sibling.send(value).begin_chain()
            && !shared.finished.get()
        {
            shared.suspended.set(Some(callee));
        }
    }

    /// What siblings name this coroutine by.
    pub fn sibling(&self) -> Sibling<T> {
        self.sibling.clone()
    }
}

handle_methods! {
    impl[T] SymmetricCoroutine<T>;
    state: |coroutine| coroutine.sibling.shared;
    example: "SymmetricCoroutine::new(|y, ()| y.suspend())";
}

/// Names a [`SymmetricCoroutine`] without keeping it alive, so siblings can name each other.
///
/// ```
/// let coroutine = fiber_context::SymmetricCoroutine::new(|y, ()| y.suspend());
/// let sibling = coroutine.sibling();
/// drop(coroutine);
/// assert!(sibling.is_finished());
/// ```
pub struct Sibling<T = ()> {
    shared: Rc<Shared>,
    inbox: Rc<Cell<Option<T>>>,
}

impl<T> Sibling<T> {
    /// Whether the coroutine has returned, panicked or been dropped.
    pub fn is_finished(&self) -> bool {
        self.shared.finished.get()
    }

    #[inline]
    #[track_caller]
    fn send(&self, value: T) -> RawCoroutine {
        let callee = self.shared.take_callee();
        self.inbox.set(Some(value));
        callee
    }

    #[inline]
    fn receive(&self) -> T {
        self.inbox.take().expect("every switch to a symmetric coroutine fills its inbox")
    }
}

impl<T> Clone for Sibling<T> {
    fn clone(&self) -> Self {
        Self { shared: Rc::clone(&self.shared), inbox: Rc::clone(&self.inbox) }
    }
}

impl<T> fmt::Debug for Sibling<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sibling").field("finished", &self.is_finished()).finish()
    }
}

/// What a [`SymmetricCoroutine`] gives up control with: N3985's `yield_type`.
///
/// Each method returns the value with which the coroutine is next entered. If it is dropped
/// meanwhile, the plain ones do as [`Yielder::suspend`] does, and the `try_` ones fail.
///
/// ```
/// use fiber_context::SymmetricCoroutine;
///
/// let check = SymmetricCoroutine::new(|_, n: u32| assert_eq!(n, 42));
/// let next = check.sibling();
/// let double = SymmetricCoroutine::new(move |y, n: u32| _ = y.yield_to(&next, 2 * n));
/// double.call(21);
/// assert!(check.is_finished() && !double.is_finished());
/// ```
#[doc(alias = "yield_type")]
pub struct SymmetricYielder<'y, T = ()> {
    yielder: &'y Yielder<(), Rc<Shared>>,
    own: Sibling<T>,
}

impl<T> SymmetricYielder<'_, T> {
    /// Goes back to where the chain began.
    #[inline]
    pub fn suspend(&self) -> T {
        self.try_suspend().unwrap_or_else(unwind_or_unit)
    }

    /// Continues `sibling` with `value`.
    ///
    /// # Panics
    ///
    /// If `sibling` is running or has finished.
    #[inline]
    #[track_caller]
    pub fn yield_to<U>(&self, sibling: &Sibling<U>, value: U) -> T {
        self.try_yield_to(sibling, value).unwrap_or_else(unwind_or_unit)
    }

    /// As [`suspend`](Self::suspend).
    ///
    /// # Errors
    ///
    /// If the coroutine is dropped.
    #[inline]
    pub fn try_suspend(&self) -> Result<T, Cancelled> {
        self.yielder.try_suspend(Rc::clone(&self.own.shared))?;
        Ok(self.own.receive())
    }

    /// As [`yield_to`](Self::yield_to).
    ///
    /// # Errors
    ///
    /// If the coroutine is dropped.
    #[inline]
    #[track_caller]
    pub fn try_yield_to<U>(&self, sibling: &Sibling<U>, value: U) -> Result<T, Cancelled> {
        if self.own.is_finished() {
            // Nothing could continue it later, so it goes back to be unwound.
            return self.try_suspend();
        }
        assert!(
            self.own.shared.with_callee(|callee| callee.is_none()),
            "used the yielder of a coroutine that is suspended"
        );
        let callee = sibling.send(value);
        // SAFETY: the yielder is that of a symmetric coroutine, which returns `()`. It is not finished,
        // so its resumer is a `call`. Its `suspended` is empty, as was just asserted.
        unsafe { callee.take_over(self.yielder, &self.own.shared.suspended) }?;
        Ok(self.own.receive())
    }
}

impl<T> fmt::Debug for SymmetricYielder<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SymmetricYielder").finish_non_exhaustive()
    }
}
