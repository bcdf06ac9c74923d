//! Asymmetric switching: a stack that always returns to whoever resumed it.
//!
//! Both sides keep their registers in the [`Link`] of the coroutine's header, where backtraces and
//! forced unwinds find the resumer too. After a switch, the register `from` tells each side what it
//! has received. Only the resumer ever runs a hook.
//!
//! | `from` | The resumer receives | The coroutine receives |
//! |---|---|---|
//! | the link | a `Yield` | an `In` |
//! | null | a `Return`, a panic, or word that the body was cancelled | word that it is dropped |

use std::cell::Cell;
use std::hint::assert_unchecked;
use std::marker::PhantomData;
use std::mem::{self, MaybeUninit};
use std::panic::UnwindSafe;
use std::ptr::NonNull;

use super::Invariant;
use super::cancelled::Cancelled;
use super::coroutine_body::run_coroutine;
use super::yielder::Yielder;
use crate::allocation::StackOptions;
use crate::control::abandon::abandon;
use crate::control::destructors::DropState;
use crate::control::entry::launch;
use crate::control::forced;
use crate::control::transfer;
use crate::layout::{CoroutineId, Header, Role};
use crate::machine::{Landing, Link, Word, cold_path, pack_wide};
use crate::system::StackError;
use crate::system::panic::{self, AssertUnwindSafe};

/// How often a drop unwinds a coroutine that suspends again, before it takes that for an endless
/// loop. So many unwinds take about a second.
pub const MAX_UNWINDS: u32 = 1 << 18;

/// The owner of a coroutine. Dropping it unwinds the coroutine.
#[derive(Debug)]
pub struct Callee<In, Yield, Return> {
    /// Empty once the coroutine has ended. It stays set while the coroutine runs, which saves two
    /// stores in each resume.
    pub(crate) header: Cell<Option<NonNull<Header>>>,
    types: Invariant<(In, Yield, Return)>,
}

impl<In, Yield, Return> UnwindSafe for Callee<In, Yield, Return> {}

/// What a resumed coroutine did.
///
/// ```
/// use fiber_context::{Coroutine, CoroutineState};
///
/// let mut steps = Coroutine::new(|y, first: u32| first + y.suspend("more"));
/// assert_eq!(steps.resume(1), CoroutineState::Yielded("more"));
/// assert_eq!(steps.resume(2), CoroutineState::Complete(3));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum CoroutineState<Yield, Return> {
    /// It suspended itself with this value.
    Yielded(Yield),
    /// Its body returned this value.
    Complete(Return),
}

impl<In, Yield, Return> Callee<In, Yield, Return> {
    /// Makes a coroutine. `finalizer` is dropped once only the result is left on its stack.
    ///
    /// # Safety
    ///
    /// The lifetimes in `F`, `In`, `Yield` and `Return` last until `finalizer` is dropped, and its
    /// destructor neither panics nor switches.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub unsafe fn new<F, G>(
        options: StackOptions,
        finalizer: G,
        body: F,
    ) -> Result<Self, StackError>
    where
        F: FnOnce(&Yielder<In, Yield>, In) -> Return,
    {
        let entry = run_coroutine::<In, Yield, Return, F, G>;
        let (header, _) = launch::<_, _, (In, Yield, Return)>(
            options,
            Role::Coroutine,
            entry,
            (body, finalizer),
        )?;
        Ok(Self::owning(header))
    }

    #[inline(always)]
    fn owning(header: NonNull<Header>) -> Self {
        Self { header: Cell::new(Some(header)), types: PhantomData }
    }

    /// Whether the coroutine has ended, or is being cancelled.
    #[inline(always)]
    pub fn is_finished(&self) -> bool {
        self.header.get().is_none()
    }

    /// Whether the coroutine has been resumed or cancelled.
    #[inline]
    pub fn is_started(&self) -> bool {
        self.link().is_none_or(|link| !link.is_unstarted())
    }

    /// The caller must not hold the result across a switch, as the coroutine may end.
    #[inline(always)]
    fn link(&self) -> Option<&Link> {
        // SAFETY: the header lives until the coroutine ends, which empties the cell.
        Some(&unsafe { self.header.get()?.as_ref() }.link)
    }

    /// The link, which must be that of a suspended coroutine.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn expect_suspended(&self) -> *const Link {
        match self.header.get() {
            Some(header) if self.link().is_some_and(|link| !link.has_resumer()) => {
                header.as_ptr().cast()
            }
            header => not_suspended(header.is_none()),
        }
    }

    /// The header, if the coroutine is suspended.
    ///
    /// One that runs is part of a fiber that is suspended in its `resume`, or of this very code.
    #[inline]
    pub(crate) fn suspended(&self) -> Option<NonNull<Header>> {
        self.link().filter(|link| !link.has_resumer())?;
        self.header.get()
    }

    /// Runs the coroutine until it yields or ends. Its panic continues here.
    ///
    /// # Panics
    ///
    /// Unless it is suspended.
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[track_caller]
    pub fn resume(&self, input: In) -> CoroutineState<Yield, Return> {
        let link = self.expect_suspended();
        let mut input = MaybeUninit::new(input);
        // SAFETY: the coroutine is suspended, and expects an `In`.
        unsafe { self.receive(link, transfer::resume(link, pack_wide(&mut input))) }
    }

    /// Takes what the coroutine sent: a yielded value or its result.
    ///
    /// # Safety
    ///
    /// `landing` ends a resume of this coroutine, whose link is `link`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) unsafe fn receive(
        &self,
        link: *const Link,
        landing: Landing,
    ) -> CoroutineState<Yield, Return> {
        if landing.from.is_some() {
            // SAFETY: a `Yielder<_, Yield>` has just suspended it. Saying so lets the compiler drop
            // `expect_suspended` within a loop.
            unsafe {
                assert_unchecked(!(*link).has_resumer());
                return CoroutineState::Yielded(landing.unpack_wide());
            }
        }
        cold_path();
        self.header.set(None);
        // SAFETY: a null `from` comes from `run_coroutine`, with this `Return`.
        CoroutineState::Complete(unsafe { Self::result(landing) })
    }

    /// # Safety
    ///
    /// `landing` is the end of such a coroutine, which nobody cancelled.
    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn result(landing: Landing) -> Return {
        // SAFETY: as the caller promises.
        match unsafe { landing.last_value() } {
            Some(result) => result,
            None => pass_on_stray_unwind(),
        }
    }

    /// Ends the coroutine if it is suspended, and says whether it was.
    #[inline]
    pub fn cancel(&self) -> bool {
        let Some(header) = self.suspended() else { return false };
        self.header.set(None);
        // SAFETY: it is suspended, and has no other owner.
        unsafe { Self::end(header.as_ptr().cast()) };
        true
    }

    /// Releases the stack of the coroutine if it is suspended, and runs nothing on it.
    ///
    /// # Safety
    ///
    /// Nothing still uses its frames, or relies on their destructors.
    pub unsafe fn abandon(&self) {
        if let Some(header) = self.suspended() {
            self.header.set(None);
            // SAFETY: as the caller promises; it has no other owner.
            unsafe { abandon(header) }
        }
    }

    /// # Safety
    ///
    /// The caller owns the suspended coroutine of `link`, which has these types.
    #[inline(never)]
    unsafe fn end(link: *const Link) {
        // SAFETY: as the caller promises.
        forced::as_dropper(|| unsafe { Self::unwind(link) });
    }

    /// Tells the coroutine to end, again after each further suspension, until it has.
    ///
    /// # Safety
    ///
    /// As for [`end`](Self::end).
    #[inline(always)]
    unsafe fn unwind(link: *const Link) {
        // The first panic of a yielded value's destructor, held until the coroutine has ended.
        let mut deferred = Ok(());
        // SAFETY: a link begins its header, which lives until the coroutine has ended.
        let header = unsafe { NonNull::new_unchecked(link.cast::<Header>().cast_mut()) };
        let state = DropState::new(header);
        // SAFETY: as above.
        forced::begin_recording(unsafe { header.as_ref() });
        while state.attempts() < MAX_UNWINDS {
            let message = [Word::new((&raw const state).cast_mut().cast()), Word::uninit()];
            // SAFETY: every suspension of a coroutine understands this message.
            let landing = unsafe { transfer::cancel(link, message) };
            if landing.from.is_none() {
                // SAFETY: a null `from` comes from `run_coroutine`, with this `Return`. The stack
                // stays mapped and unused until that is taken.
                drop(unsafe {
                    forced::end_recording(header.as_ref());
                    landing.last_value::<Return>()
                });
                return deferred.unwrap_or_else(|payload| panic::resume_unwind(payload));
            }
            // SAFETY: a `Yielder<_, Yield>` has suspended it.
            let unwanted = unsafe { landing.unpack_wide::<Yield>() };
            deferred = deferred.and(panic::catch_unwind(AssertUnwindSafe(|| drop(unwanted))));
        }
        panic!(
            "a dropped coroutine suspended again {MAX_UNWINDS} times, so its stack is leaked: it must \
             pass on a payload for which `is_forced_unwind` holds, and return when `try_suspend` fails"
        );
    }
}

/// For a coroutine that ended as if cancelled, although nobody dropped it: it threw a payload that
/// was kept from the drop of an earlier coroutine on the same stack. Inlined, this would double the
/// code of every `resume`.
#[cold]
#[inline(never)]
fn pass_on_stray_unwind() -> ! {
    forced::unwind_coroutine(CoroutineId::NONE)
}

#[cold]
#[track_caller]
fn not_suspended(finished: bool) -> ! {
    if finished {
        panic!("resumed a coroutine that has finished")
    }
    panic!("resumed a coroutine that is running")
}

impl<In, Yield, Return> Drop for Callee<In, Yield, Return> {
    #[inline]
    fn drop(&mut self) {
        self.cancel();
    }
}

impl<Yield> Callee<(), Yield, ()> {
    /// Runs the coroutine, and any that take over from it, until one ends or yields. Returns the
    /// one that yielded.
    #[inline(always)]
    pub fn begin_chain(self) -> Option<(Self, Yield)> {
        // SAFETY: the coroutine is suspended, and expects `()`.
        let landing = unsafe { transfer::resume(self.into_link(), [Word::uninit(); 2]) };
        // SAFETY: every coroutine of a chain has these types. One that yields sends its link, which
        // begins its header, and `into_link` left it no owner.
        unsafe {
            let Some(link) = landing.from else {
                Self::result(landing);
                return None;
            };
            Some((Self::owning(link.0.cast()), landing.unpack_wide()))
        }
    }

    /// Suspends the coroutine of `yielder` into `slot`, and continues this one in its place, with
    /// the same resumer.
    ///
    /// # Safety
    ///
    /// The coroutine of `yielder` returns `()` too, and runs in a [chain](Self::begin_chain).
    /// `slot` is empty.
    #[inline(always)]
    pub unsafe fn take_over(
        self,
        yielder: &Yielder<(), Yield>,
        slot: &Cell<Option<Self>>,
    ) -> Result<(), Cancelled> {
        yielder.prepare_to_suspend();
        let next = self.into_link();
        mem::forget(slot.replace(Some(Self::owning(NonNull::from(yielder).cast()))));
        // SAFETY: both coroutines have the same types, so the resumer can serve either. The next
        // one expects `()` and a link.
        unsafe {
            yielder.link.hand_resumer_to(&*next);
            yielder.accept(transfer::suspend(&yielder.link, [Word::uninit(); 2]))
        }
    }

    #[inline(always)]
    fn into_link(self) -> *const Link {
        let link = self.expect_suspended();
        mem::forget(self);
        link
    }
}
