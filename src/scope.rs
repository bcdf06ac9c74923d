//! Fibers and coroutines that borrow.
//!
//! A borrow is sound only if the fiber ends before the borrowed data does. A handle's destructor
//! cannot ensure that, as the handle can be forgotten. So, like `std::thread::scope`, a scope counts
//! what it has made: each fiber holds an [`Unfinished`] on its own stack until it ends. When the
//! closure is over, the scope cancels the coroutines that are left, and aborts if the count is still
//! not zero.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::fmt;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Weak;
use std::thread;

use fiber_rt::stack::expect_stack;

use crate::extent::Cancel;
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
// Never inlined: in a destructor, its `catch_unwind` would replace the mark by which the unwind tables
// show that a destructor is running. `fiber-rt` looks for that mark when two unwinds overlap.
#[inline(never)]
pub fn scope<'env, F, T>(f: F) -> T
where
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
{
    let scope = Scope { data: ScopeData::default(), env: PhantomData };
    let result = panic::catch_unwind(AssertUnwindSafe(|| f(&scope)));
    let mut panics = scope.data.finish();
    match result {
        Ok(value) if panics.is_empty() => return value,
        Ok(_) => {}
        Err(payload) => panics.insert(0, payload),
    }
    let first_real = panics.iter().position(|payload| !is_forced_unwind(payload));
    // A real panic goes first. Among forced unwinds take the last, which one of the scope's fibers
    // has passed on in place of the earlier ones.
    fiber_rt::raise(panics.swap_remove(first_real.unwrap_or(panics.len() - 1)))
}

/// Makes fibers and coroutines that borrow. See [`scope`].
///
/// Each constructor is that of the type's `new`, and panics likewise if no stack can be had.
///
/// ```
/// use fiber_context::{Scope, scope};
///
/// fn doubled<'s>(s: &'s Scope<'s, '_>, numbers: &'s [u32]) -> impl Iterator<Item = u32> {
///     s.generator(move |y| numbers.iter().for_each(|n| y.suspend(2 * n)))
/// }
///
/// let numbers = vec![1, 2, 3];
/// assert_eq!(scope(|s| doubled(s, &numbers).sum::<u32>()), 12);
/// ```
pub struct Scope<'scope, 'env: 'scope> {
    data: ScopeData<'scope>,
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
        Builder::within(Scoped(&self.data))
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
        let token = self.data.register();
        let counted = |caller| {
            let _token = token;
            f(caller)
        };
        // SAFETY: the scope waits for the token, which is dropped after `f` has returned or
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
        f.debug_struct("Scope").field("unfinished", &self.data.unfinished.get()).finish()
    }
}

/// What a scope knows of the fibers and coroutines that it has made.
#[derive(Default)]
pub(crate) struct ScopeData<'scope> {
    /// How many [`Unfinished`] tokens exist.
    unfinished: Cell<usize>,
    /// The coroutines that the scope can cancel, oldest first. `finish` frees the vector, as the
    /// borrow checker allows no destructor on a scope that borrows itself for `'scope`.
    reachable: ManuallyDrop<RefCell<Vec<Weak<dyn Cancel + 'scope>>>>,
}

/// A token that counts as one unfinished fiber or injected function, until it is dropped.
#[derive(Debug)]
pub struct Unfinished<'scope>(&'scope Cell<usize>);

impl Drop for Unfinished<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.set(self.0.get() - 1);
    }
}

impl<'scope> ScopeData<'scope> {
    #[inline]
    pub(crate) fn register(&self) -> Unfinished<'_> {
        self.unfinished.set(self.unfinished.get() + 1);
        Unfinished(&self.unfinished)
    }

    pub(crate) fn cancel_at_end(&self, coroutine: Weak<dyn Cancel + 'scope>) {
        let mut reachable = self.reachable.borrow_mut();
        // Forget dropped coroutines before growing, so that a long-lived scope stays small.
        if reachable.len() == reachable.capacity() {
            reachable.retain(|coroutine| coroutine.strong_count() > 0);
            let live = reachable.len();
            reachable.reserve(live);
        }
        reachable.push(coroutine);
    }

    /// Ends everything that the scope has made, or aborts. Returns their panics instead of dropping
    /// them: a payload's destructor could panic, and so leave the scope too early.
    fn finish(&self) -> Vec<Payload> {
        let mut panics = Vec::new();
        self.cancel_all(&mut panics);
        // This code may be running because one of the scope's fibers dropped the handle of the fiber
        // that we are on. If it did so while panicking, let it finish unwinding. If it then goes on
        // instead of ending, this fiber has nobody to return to.
        let mut stranded = false;
        if self.unfinished.get() > 0 {
            match panic::catch_unwind(fiber_rt::outwait_panicking_dropper) {
                Ok(waited) => stranded = waited,
                Err(payload) => panics.push(payload),
            }
            self.cancel_all(&mut panics);
        }
        if stranded || self.unfinished.get() > 0 {
            fiber_rt::abort(
                "a scope ended while a fiber that borrows from it is unfinished and out of its reach. \
                 Drop or finish each of its fibers inside it; none may be leaked, or drop the scope's owner.",
            );
        }
        self.reachable.take();
        panics
    }

    /// Cancels the coroutines, newest first. It repeats until a pass finds none, as the destructors of
    /// one may make or suspend another.
    fn cancel_all(&self, panics: &mut Vec<Payload>) {
        let mut progress = true;
        while progress && self.unfinished.get() > 0 {
            progress = false;
            let coroutines = self.reachable.borrow().clone();
            for coroutine in coroutines.iter().rev().filter_map(Weak::upgrade) {
                let cancelled: thread::Result<bool> =
                    panic::catch_unwind(AssertUnwindSafe(move || coroutine.cancel()));
                progress |= cancelled.unwrap_or_else(|payload| {
                    panics.push(payload);
                    true
                });
            }
        }
    }
}
