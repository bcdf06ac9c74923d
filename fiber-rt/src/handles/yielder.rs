//! A coroutine's side of the switch.

use std::fmt;
use std::mem::MaybeUninit;

use super::Invariant;
use super::cancelled::{Cancelled, unwind_or_unit};
use crate::control::destructors::DropState;
use crate::control::transfer;
use crate::layout::CoroutineId;
use crate::machine::{Landing, Link, cold_path, pack_wide};

/// What a coroutine suspends itself with, from any call depth.
///
/// ```
/// use fiber_context::{Generator, Yielder};
///
/// fn halves(y: &Yielder<(), u32>, n: u32) {
///     if n > 0 {
///         halves(y, n / 2);
///         y.suspend(n);
///     }
/// }
///
/// assert!(Generator::new(|y| halves(y, 10)).eq([1, 2, 5, 10]));
/// ```
#[repr(transparent)]
pub struct Yielder<In, Yield> {
    pub(crate) link: Link,
    types: Invariant<(In, Yield)>,
}

impl<In, Yield> Yielder<In, Yield> {
    /// Hands `value` to the resumer, and returns the input of the next resume.
    ///
    /// # When the coroutine is dropped
    ///
    /// This unwinds, unless it is called by a destructor that an unwind is running. There it drops
    /// `value` and returns if `In` is `()`. With any other input it has nothing to return, and
    /// aborts: such a destructor must call [`try_suspend`](Self::try_suspend).
    ///
    /// # Panics
    ///
    /// If the coroutine is suspended already, which only a fiber that borrows this yielder can bring
    /// about, and inside [`on_resumer_stack`](Self::on_resumer_stack).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn suspend(&self, value: Yield) -> In {
        match self.try_suspend(value) {
            Ok(input) => input,
            Err(cancelled) => unwind_or_unit(cancelled),
        }
    }

    /// As [`suspend`](Self::suspend), but fails instead of unwinding when the coroutine is dropped.
    /// The body should then return. This also works with `panic = "abort"`, and is much faster.
    ///
    /// ```
    /// use fiber_context::Generator;
    ///
    /// let mut ones = Generator::new(|y| while y.try_suspend(1).is_ok() {});
    /// assert_eq!(ones.next(), Some(1));
    /// drop(ones);
    /// ```
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn try_suspend(&self, value: Yield) -> Result<In, Cancelled> {
        self.prepare_to_suspend();
        let mut value = MaybeUninit::new(value);
        // SAFETY: there is a resumer, which expects a `Yield`.
        unsafe { self.accept(transfer::suspend(&self.link, pack_wide(&mut value))) }
    }

    #[inline(always)]
    pub(super) fn prepare_to_suspend(&self) {
        if !self.link.prepare_to_suspend() {
            not_running(&self.link)
        }
    }

    /// Takes what the resumer sent: an input, or word that the coroutine is being dropped.
    ///
    /// # Safety
    ///
    /// `landing` ends a suspension in this yielder's link.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) unsafe fn accept(&self, landing: Landing) -> Result<In, Cancelled> {
        // SAFETY: a resumer has just come, with an `In` or, if it is `Callee::unwind`, with its state.
        // Saying so lets the compiler drop `prepare_to_suspend` within a loop.
        unsafe {
            if landing.from.is_some() {
                self.link.assume_just_resumed();
                return Ok(landing.unpack_wide());
            }
            cold_path();
            let (id, in_destructor) =
                (*landing.data.assume_init().cast::<DropState>()).note_suspension();
            self.link.assume_just_resumed();
            Err(Cancelled::of_coroutine(id, in_destructor))
        }
    }

    #[inline(always)]
    pub(super) fn id(&self) -> CoroutineId {
        CoroutineId(std::ptr::from_ref(self).addr())
    }
}

impl<In, Yield> fmt::Debug for Yielder<In, Yield> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Yielder").finish_non_exhaustive()
    }
}

#[cold]
pub(crate) fn not_running(link: &Link) -> ! {
    assert!(!link.is_in_host_call(), "suspended a coroutine inside its `on_resumer_stack`");
    panic!("used the yielder of a coroutine that is suspended")
}
