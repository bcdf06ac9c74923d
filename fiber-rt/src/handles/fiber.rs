//! [`Fiber`], the handle of a symmetric fiber, and the ways to switch to it.

use std::cell::Cell;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::mem;

use super::cancelled::Cancelled;
use super::expansion::{Injection, Types, arrive, depart, depart_with, outgoing, try_arrive};
use super::{Invariant, fiber_body};
use crate::allocation::StackOptions;
use crate::control::root::Root;
use crate::control::{continuation, transfer};
use crate::machine::Context;
use crate::system::expect_stack;

/// A suspended fiber that wants an `In` and will hand back an `Out`.
///
/// Resuming consumes the handle and suspends the caller. The target receives a fresh handle to the
/// caller, with the types mirrored, so exactly one handle exists for each suspended fiber and none
/// for the running one. A thread's own stack gets a handle in the same way.
///
/// ```
/// use fiber_context::Fiber;
///
/// let measure = Fiber::<&str, usize>::new(|caller, word| {
///     let (caller, next) = caller.unwrap().resume(word.len());
///     (caller.unwrap(), next.len())
/// });
///
/// let (measure, length) = measure.resume("fiber");
/// assert_eq!(length, 5);
/// let (ended, length) = measure.unwrap().resume("context");
/// assert_eq!((ended, length), (None, 7));
/// ```
///
/// # Dropping
///
/// | The handle stands for | Dropping it |
/// |---|---|
/// | an unstarted fiber | drops the closure |
/// | a suspended fiber | unwinds the fiber, without calling the panic hook; aborts with `panic = "abort"` |
/// | a thread's own stack | parks that stack |
///
/// A panic that leaves a fiber's entry function is raised again on the parked stack of the thread.
/// If that is not parked, the process aborts. A forgotten fiber's stack stays mapped for good.
///
/// # Comparing
///
/// No two handles are equal. Their order is arbitrary, and holds until one of them is resumed.
#[must_use = "dropping a fiber ends it"]
#[repr(transparent)]
pub struct Fiber<In = (), Out = In> {
    pub(crate) context: Context,
    types: Invariant<(In, Out)>,
}

impl<In, Out> Fiber<In, Out> {
    /// Makes a fiber on a guarded stack of 256 KiB. `Builder` has other stacks.
    ///
    /// The first resume calls `entry` with the resumer's handle, or with `None` if another fiber
    /// ended into this one. `entry` returns the fiber that runs next, and a value for it.
    ///
    /// # Panics
    ///
    /// If no stack can be had.
    #[inline]
    #[track_caller]
    pub fn new<F>(entry: F) -> Self
    where
        F: FnOnce(Option<Fiber<Out, In>>, In) -> (Fiber<Out, In>, Out) + 'static,
        In: 'static,
        Out: 'static,
    {
        // SAFETY: nothing is borrowed.
        unsafe { Self::new_unchecked(entry) }
    }

    /// [`new`](Self::new) without the `'static` bounds. `scope` is the safe way to borrow.
    ///
    /// ```
    /// use fiber_context::Fiber;
    ///
    /// let mut ran = false;
    /// // SAFETY: the fiber ends in the next statement, while `ran` is borrowed.
    /// let fiber: Fiber = unsafe {
    ///     Fiber::new_unchecked(|caller, ()| {
    ///         ran = true;
    ///         (caller.unwrap(), ())
    ///     })
    /// };
    /// assert!(fiber.resume(()).0.is_none() && ran);
    /// ```
    ///
    /// # Safety
    ///
    /// The fiber must have ended, by returning or by a completed drop, before any lifetime in `F`,
    /// `In` or `Out` does, also when the caller panics or is unwound. In particular:
    ///
    /// - Forgetting it does not count: it may have lent its borrows to another thread.
    /// - Dropping the first handle may not be enough: each fiber that it resumes gets a new one,
    ///   and may keep that for as long as it likes.
    /// - A drop by a panicking fiber is not complete if that is a member of a `scope` which is open
    ///   on this one. The scope lets its member unwind first.
    ///
    /// # Panics
    ///
    /// If no stack can be had.
    #[inline]
    #[track_caller]
    pub unsafe fn new_unchecked<F>(entry: F) -> Self
    where
        F: FnOnce(Option<Fiber<Out, In>>, In) -> (Fiber<Out, In>, Out),
    {
        // SAFETY: the caller keeps the borrows alive.
        expect_stack(unsafe { fiber_body::new_fiber(StackOptions::default(), (), entry) })
    }

    /// Suspends the caller and continues this fiber with `value`.
    ///
    /// Returns when some fiber, not always this one, switches back. The handle is that fiber's, or
    /// `None` if it ended or stored its handle elsewhere.
    ///
    /// # Panics
    ///
    /// Unwinds if the caller's handle is dropped, or a function injected into the caller panics.
    #[inline(always)]
    #[must_use = "dropping the handle that came back ends its fiber"]
    pub fn resume(self, value: In) -> (Option<Self>, Out) {
        let mut value = outgoing::<In, Out>(Types::NEW, value);
        // SAFETY: the handle is consumed and its fiber expects an `In`, along with the mirrored
        // handle that the swap gives it.
        unsafe { arrive(Types::NEW, transfer::swap(depart(self, &mut value))) }
    }

    /// As [`resume`](Self::resume), but fails instead of unwinding when the caller's handle is
    /// dropped. A destructor that an unwind may be running must switch with this.
    ///
    /// The caller is still bound to end: whatever its entry function returns, the dropper runs next.
    ///
    /// ```
    /// use fiber_context::Fiber;
    ///
    /// let fiber: Fiber = Fiber::new(|caller, ()| {
    ///     let cancelled = caller.unwrap().try_resume(()).unwrap_err();
    ///     cancelled.unwind()
    /// });
    /// drop(fiber.resume(()));
    /// ```
    ///
    /// # Errors
    ///
    /// If the caller's handle is dropped.
    #[inline(always)]
    pub fn try_resume(self, value: In) -> Result<(Option<Self>, Out), Cancelled> {
        let mut value = outgoing::<In, Out>(Types::NEW, value);
        // SAFETY: as in `resume`.
        let arrival = unsafe { try_arrive(transfer::swap(depart(self, &mut value))) };
        arrival.ok_or_else(Cancelled::of_fiber)
    }

    /// Runs `f` on top of this fiber, as if its pending resume had called it.
    ///
    /// `f` gets the caller's handle. What it returns is what that resume returns, or for an
    /// unstarted fiber what the entry function receives. If `f` panics, so does that resume.
    ///
    /// `f` is `'static` because it can outlive this call: it may resume its caller and go on later.
    ///
    /// ```
    /// use fiber_context::Fiber;
    ///
    /// let echo = Fiber::<u32>::new(|caller, n| (caller.unwrap(), n));
    /// let (_, n) = echo.resume_with(|caller| (Some(caller), 6 * 7));
    /// assert_eq!(n, 42);
    /// ```
    #[inline(always)]
    #[must_use = "dropping the handle that came back ends its fiber"]
    pub fn resume_with<F>(self, f: F) -> (Option<Self>, Out)
    where
        F: FnOnce(Fiber<Out, In>) -> (Option<Fiber<Out, In>>, In) + 'static,
    {
        // SAFETY: nothing is borrowed.
        unsafe { resume_with_unchecked(self, f) }
    }

    /// Stores the caller's handle in `slot` and continues this fiber, which gets `value` and no
    /// handle. This is the `filament` pattern of P0876: when every fiber has a slot of its own,
    /// none needs to know who ran before it.
    ///
    /// ```
    /// use std::{cell::Cell, rc::Rc};
    /// use fiber_context::Fiber;
    ///
    /// let main = Rc::new(Cell::new(None));
    /// let slot = Rc::clone(&main);
    /// let fiber = Fiber::<u32>::new(move |caller, n| {
    ///     assert!(caller.is_none());
    ///     (slot.take().unwrap(), n + 1)
    /// });
    /// assert_eq!(fiber.resume_into(&main, 1).1, 2);
    /// ```
    ///
    /// # Panics
    ///
    /// If `slot` is not empty, and as [`resume`](Self::resume) does.
    #[inline(always)]
    #[track_caller]
    #[doc(alias = "filament")]
    #[must_use = "dropping the handle that came back ends its fiber"]
    pub fn resume_into(
        self,
        slot: &Cell<Option<Fiber<Out, In>>>,
        value: In,
    ) -> (Option<Self>, Out) {
        let slot = slot.as_ptr().cast::<Option<Context>>();
        // SAFETY: a handle is a transparent `Context`, and a `Cell` lends out no references.
        let vacant = unsafe { slot.read() }.is_none();
        assert!(vacant, "`resume_into` needs an empty slot for the caller's handle");
        let mut value = outgoing::<In, Out>(Types::NEW, value);
        // SAFETY: as in `resume`; the mirrored handle goes to an empty slot of its type.
        unsafe { arrive(Types::NEW, transfer::store(depart(self, &mut value).with_slot(slot))) }
    }

    /// Whether the handle stands for a fiber, which [`into_send`](Self::into_send) accepts, and not
    /// for a thread's own stack or a coroutine that runs on top of one.
    ///
    /// ```
    /// let fiber = fiber_context::Fiber::<bool>::new(|main, _| {
    ///     let main = main.unwrap();
    ///     let movable = main.can_resume_from_any_thread();
    ///     (main, movable)
    /// });
    /// assert!(fiber.can_resume_from_any_thread() && !fiber.resume(true).1);
    /// ```
    #[doc(alias = "any_thread")]
    pub fn can_resume_from_any_thread(&self) -> bool {
        matches!(self.root(), Root::Fiber(_))
    }

    pub(crate) fn root(&self) -> Root {
        Root::of(self.context.address())
    }

    /// # Safety
    ///
    /// The caller owns `context`, where code expects an `In` and a `Fiber<Out, In>`.
    #[inline(always)]
    pub(crate) unsafe fn from_context(context: Context) -> Self {
        Self { context, types: PhantomData }
    }

    /// # Safety
    ///
    /// As for [`from_context`](Self::from_context).
    #[inline(always)]
    pub(crate) unsafe fn from_optional(context: Option<Context>) -> Option<Self> {
        // SAFETY: a handle is a transparent `Context`, which is a transparent `NonNull`.
        unsafe { mem::transmute(context) }
    }

    #[inline(always)]
    pub(crate) fn into_context(self) -> Context {
        let context = self.context;
        mem::forget(self);
        context
    }
}

/// [`Fiber::resume_with`] for a function that borrows.
///
/// # Safety
///
/// `f` must have returned or unwound before its borrows end.
#[inline(always)]
pub unsafe fn resume_with_unchecked<In, Out, F>(
    fiber: Fiber<In, Out>,
    f: F,
) -> (Option<Fiber<In, Out>>, Out)
where
    F: FnOnce(Fiber<Out, In>) -> (Option<Fiber<Out, In>>, In),
{
    let mut injection = Injection::new(f);
    // SAFETY: the handle is consumed, and the hook gives the fiber its `In` and `f` the mirrored
    // handle. The caller keeps the borrows alive.
    unsafe { arrive(Types::NEW, transfer::store(depart_with(fiber, &mut injection))) }
}

impl<In, Out> Drop for Fiber<In, Out> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the handle owns the context, and is not used again.
        unsafe { continuation::cancel(self.context) }
    }
}

impl<In, Out> fmt::Debug for Fiber<In, Out> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fiber")
            .field("stack_pointer", &self.context.0)
            .field("thread_stack", &matches!(self.root(), Root::Thread))
            .finish()
    }
}

impl<In, Out> PartialEq for Fiber<In, Out> {
    fn eq(&self, other: &Self) -> bool {
        self.context == other.context
    }
}

impl<In, Out> Eq for Fiber<In, Out> {}

impl<In, Out> PartialOrd for Fiber<In, Out> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<In, Out> Ord for Fiber<In, Out> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.context.cmp(&other.context)
    }
}

impl<In, Out> Hash for Fiber<In, Out> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.context.hash(state);
    }
}
