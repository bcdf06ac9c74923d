//! Fibers and coroutines that borrow.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::fmt;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Weak;
use std::thread;

use fiber_rt::stack::expect_stack;

use crate::extent::Close;
use crate::{
    Awaiter, Builder, Coroutine, Fiber, FiberFuture, Generator, Lend, Lender, LendingCoroutine,
    Scoped, Sink, SinkInput, SymmetricCoroutine, SymmetricYielder, Yielder, is_forced_unwind,
};

type Payload = Box<dyn Any + Send>;

/// Runs `f` with a [`Scope`], whose fibers and coroutines may borrow from the caller.
///
/// ```
/// let text = String::from("borrowed, not moved");
/// let mut letters = 0;
/// fiber_context::scope(|s| {
///     let words = s.generator(|y| text.split(' ').for_each(|word| y.suspend(word)));
///     letters = words.map(str::len).sum();
/// });
/// assert_eq!(letters, 17);
/// ```
///
/// What the scope makes cannot be returned from it, which rustc reports as a type that "is invariant".
/// [`Generator`] shows how to write `fn iter(&self)`.
///
/// # When it ends
///
/// The scope neither returns nor unwinds while something that it made is unfinished. Dropping a
/// handle finishes its fiber, so usually nothing is left. The scope itself unwinds the coroutines
/// whose handles were leaked.
///
/// It **aborts** for what it cannot reach: a [`Fiber`] whose handle was leaked or is kept outside,
/// an injected function that is still suspended, or a leaked [`LendingCoroutine`], whose loan may
/// still be in use.
// Inlined, its catch would hide a destructor from the tables, which are asked about unrecorded panics.
#[inline(never)]
pub fn scope<'env, F, T>(f: F) -> T
where
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
{
    let scope = Scope { members: Members::default(), env: PhantomData };
    let result = panic::catch_unwind(AssertUnwindSafe(|| f(&scope)));
    let mut panics = scope.members.finish();
    match result {
        Ok(value) if panics.is_empty() => return value,
        Ok(_) => {}
        Err(payload) => panics.insert(0, payload),
    }
    let first_real = panics.iter().position(|payload| !is_forced_unwind(payload));
    // Of two forced unwinds the later one counts: a member has passed it on in place of the first.
    fiber_rt::raise(panics.swap_remove(first_real.unwrap_or(panics.len() - 1)))
}

/// Makes fibers and coroutines that borrow. See [`scope`].
///
/// Each constructor is that of the type's `new`, and panics likewise if no stack can be had.
pub struct Scope<'scope, 'env: 'scope> {
    members: Members<'scope>,
    env: PhantomData<&'env mut &'env ()>,
}

impl<'scope> Scope<'scope, '_> {
    /// A [`Builder`] for this scope, with stack options and fallible constructors.
    ///
    /// ```
    /// let word = String::from("borrowed");
    /// let letters = fiber_context::scope(|s| {
    ///     let small = s.builder().stack_size(64 * 1024);
    ///     small.generator(|y| word.chars().for_each(|c| y.suspend(c))).map(Iterator::count)
    /// });
    /// assert_eq!(letters.unwrap(), 8);
    /// ```
    pub fn builder(&'scope self) -> Builder<Scoped<'scope>> {
        Builder::within(Scoped(&self.members))
    }

    /// A [`Fiber`] that borrows, and may pass borrowed values.
    ///
    /// ```
    /// use fiber_context::{Fiber, scope};
    ///
    /// let line = String::from("  padded  ");
    /// let trimmed = scope(|s| {
    ///     let trim: Fiber<&str> = s.fiber(|caller, text: &str| (caller.unwrap(), text.trim()));
    ///     trim.resume(&line).1
    /// });
    /// assert_eq!(trimmed, "padded");
    /// ```
    #[track_caller]
    pub fn fiber<In: 'scope, Out: 'scope, F>(&'scope self, entry: F) -> Fiber<In, Out>
    where
        F: FnOnce(Option<Fiber<Out, In>>, In) -> (Fiber<Out, In>, Out) + 'scope,
    {
        expect_stack(self.builder().fiber(entry))
    }

    /// [`Fiber::resume_with`] for a function that borrows. `fiber` need not be of this scope.
    ///
    /// ```
    /// use fiber_context::{Fiber, scope};
    ///
    /// let words = vec!["two", "words"];
    /// let echo = Fiber::<usize>::new(|caller, n| (caller.unwrap(), n));
    /// let (_, n) = scope(|s| s.resume_with(echo, |caller| (Some(caller), words.len())));
    /// assert_eq!(n, 2);
    /// ```
    #[inline(always)]
    #[must_use = "dropping the handle that came back ends its fiber"]
    pub fn resume_with<In, Out, F>(
        &'scope self,
        fiber: Fiber<In, Out>,
        f: F,
    ) -> (Option<Fiber<In, Out>>, Out)
    where
        F: FnOnce(Fiber<Out, In>) -> (Option<Fiber<Out, In>>, In) + 'scope,
    {
        let guard = self.members.enlist();
        let counted = |caller| {
            let _guard = guard;
            f(caller)
        };
        // SAFETY: the scope waits for the guard, which is dropped after `f` has returned or
        // unwound.
        unsafe { fiber_rt::resume_with_unchecked(fiber, counted) }
    }

    /// A [`Coroutine`] that borrows.
    ///
    /// ```
    /// use fiber_context::{CoroutineState, scope};
    ///
    /// let names = vec!["zero", "one"];
    /// let state = scope(|s| s.coroutine(|y, index: usize| y.suspend(names[index])).resume(1));
    /// assert_eq!(state, CoroutineState::Yielded("one"));
    /// ```
    #[track_caller]
    pub fn coroutine<In: 'scope, Yield: 'scope, Return: 'scope, F>(
        &'scope self,
        body: F,
    ) -> Coroutine<In, Yield, Return, Scoped<'scope>>
    where
        F: FnOnce(&Yielder<In, Yield>, In) -> Return + 'scope,
    {
        expect_stack(self.builder().coroutine(body))
    }

    /// A [`Generator`] that borrows.
    #[track_caller]
    pub fn generator<T: 'scope, F>(&'scope self, body: F) -> Generator<T, Scoped<'scope>>
    where
        F: FnOnce(&Yielder<(), T>) + 'scope,
    {
        expect_stack(self.builder().generator(body))
    }

    /// A [`Sink`] that borrows.
    ///
    /// ```
    /// let mut line = String::new();
    /// fiber_context::scope(|s| {
    ///     s.sink(|letters| letters.for_each(|c| line.push(c))).extend(['o', 'k']);
    /// });
    /// assert_eq!(line, "ok");
    /// ```
    #[track_caller]
    pub fn sink<T: 'scope, Return: 'scope, F>(
        &'scope self,
        body: F,
    ) -> Sink<T, Return, Scoped<'scope>>
    where
        F: FnOnce(SinkInput<'_, T>) -> Return + 'scope,
    {
        expect_stack(self.builder().sink(body))
    }

    /// A [`LendingCoroutine`] that borrows.
    #[track_caller]
    pub fn lending_coroutine<In: 'scope, L: Lend + 'scope, Return: 'scope, F>(
        &'scope self,
        body: F,
    ) -> LendingCoroutine<In, L, Return, Scoped<'scope>>
    where
        F: FnOnce(&Lender<'_, In, L>, In) -> Return + 'scope,
    {
        expect_stack(self.builder().lending_coroutine(body))
    }

    /// A [`SymmetricCoroutine`] that borrows.
    #[track_caller]
    pub fn symmetric_coroutine<T: 'scope, F>(
        &'scope self,
        body: F,
    ) -> SymmetricCoroutine<T, Scoped<'scope>>
    where
        F: FnOnce(&SymmetricYielder<'_, T>, T) + 'scope,
    {
        expect_stack(self.builder().symmetric_coroutine(body))
    }

    /// A [`FiberFuture`] that borrows. It must be polled inside the scope: by a `block_on`, or by
    /// the [`Awaiter`] of an enclosing `FiberFuture`.
    ///
    /// ```
    /// use futures_lite::future::block_on;
    ///
    /// let mut total = 1;
    /// fiber_context::scope(|s| block_on(s.future(|awaiter| total += awaiter.wait(async { 2 }))));
    /// assert_eq!(total, 3);
    /// ```
    #[track_caller]
    pub fn future<T: 'scope, F>(&'scope self, body: F) -> FiberFuture<T, Scoped<'scope>>
    where
        F: FnOnce(&Awaiter<'_>) -> T + 'scope,
    {
        expect_stack(self.builder().future(body))
    }
}

impl fmt::Debug for Scope<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").field("unfinished", &self.members.unfinished.get()).finish()
    }
}

/// A scope's books.
#[derive(Default)]
pub(crate) struct Members<'scope> {
    unfinished: Cell<usize>,
    /// `finish` frees it. A destructor could not run, as the scope borrows itself for `'scope`.
    reachable: ManuallyDrop<RefCell<Vec<Weak<dyn Close + 'scope>>>>,
}

/// Counts as one unfinished member until it is dropped.
#[derive(Debug)]
pub struct Unfinished<'scope>(&'scope Cell<usize>);

impl Drop for Unfinished<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.set(self.0.get() - 1);
    }
}

impl<'scope> Members<'scope> {
    #[inline]
    pub(crate) fn enlist(&self) -> Unfinished<'_> {
        self.unfinished.set(self.unfinished.get() + 1);
        Unfinished(&self.unfinished)
    }

    pub(crate) fn watch(&self, member: Weak<dyn Close + 'scope>) {
        let mut reachable = self.reachable.borrow_mut();
        if reachable.len() == reachable.capacity() {
            reachable.retain(|member| member.strong_count() > 0);
            let live = reachable.len();
            reachable.reserve(live);
        }
        reachable.push(member);
    }

    /// Ends every member, or aborts. Returns their panics, as a payload's destructor must not run
    /// before the scope is safe.
    fn finish(&self) -> Vec<Payload> {
        let mut panics = Vec::new();
        self.close_all(&mut panics);
        // A member that drops this scope's owner and goes on leaves the owner nobody to return to.
        let mut abandoned = false;
        if self.unfinished.get() > 0 {
            match panic::catch_unwind(fiber_rt::outwait_panicking_dropper) {
                Ok(waited) => abandoned = waited,
                Err(payload) => panics.push(payload),
            }
            self.close_all(&mut panics);
        }
        if abandoned || self.unfinished.get() > 0 {
            fiber_rt::abort(
                "a scope ended while a fiber that borrows from it is unfinished and out of its reach. \
                 Drop or finish each of its fibers inside it; none may be leaked, or drop the scope's owner.",
            );
        }
        self.reachable.take();
        panics
    }

    /// Closes members, newest first, until none is left to close: closing one may make or suspend
    /// another.
    fn close_all(&self, panics: &mut Vec<Payload>) {
        let mut progress = true;
        while progress && self.unfinished.get() > 0 {
            progress = false;
            let members = self.reachable.borrow().clone();
            for member in members.iter().rev().filter_map(Weak::upgrade) {
                let closed: thread::Result<bool> =
                    panic::catch_unwind(AssertUnwindSafe(move || member.close()));
                progress |= closed.unwrap_or_else(|payload| {
                    panics.push(payload);
                    true
                });
            }
        }
    }
}
