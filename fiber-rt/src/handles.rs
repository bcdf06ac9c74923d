//! What users hold. Each handle owns a context, and its type says what the code there expects.
//!
//! | Kind | Handle | Entry function | The running side has |
//! |---|---|---|---|
//! | symmetric: may switch to any fiber | [`fiber::Fiber`] | [`fiber_body`] | its resumer's `Fiber` |
//! | asymmetric: returns to its resumer | [`coroutine::Callee`] | [`coroutine_body`] | a [`yielder::Yielder`] |
//!
//! [`expansion`] has the steps that `resume!` expands to, and [`cancelled`] the error that a
//! suspension gives when its handle is dropped. [`movable`] and [`send`] move handles between threads.

pub(crate) mod cancelled;
pub(crate) mod coroutine;
mod coroutine_body;
pub(crate) mod expansion;
pub(crate) mod fiber;
pub(crate) mod fiber_body;
mod fiber_stack;
pub(crate) mod movable;
pub(crate) mod send;
#[cfg(not(target_os = "none"))]
pub(crate) mod unwind_fiber;
pub(crate) mod yielder;

/// Makes a type invariant in `T`, without owning one.
pub(crate) type Invariant<T> = std::marker::PhantomData<fn(T) -> T>;
