//! The procedural macros of `fiber-context`.
//!
//! This crate has no stable interface of its own: use the macros through `fiber_context`.
//!
//! Each macro parses its input, checks it, and emits calls of `fiber_context::__private`, where the
//! logic lives. No expansion from this crate has an `unsafe` block. `fiber`, `grow_stack` and `resume`
//! are the macros; `arguments`, `options` and `scoped` are their helpers.
#![forbid(unsafe_code)]

mod arguments;
mod fiber;
mod grow_stack;
mod manual;
mod options;
mod resume;
mod scoped;

use proc_macro::TokenStream;

/// Turns a function into one that returns a fiber, as `async` does for futures.
///
/// Calling the function runs nothing. Its first parameter (after `self`, if any) receives the
/// resumer when the fiber starts; the others are bound at the call, and must be `'static`
/// unless the function is [`scoped`](#borrowing).
///
/// ```
/// use fiber_context::{Fiber, fiber, resume};
///
/// #[fiber]
/// fn running_total((mut caller, mut n): (Fiber<u32>, u32), limit: u32) -> (Fiber<u32>, u32) {
///     let mut total = n;
///     while total < limit {
///         let (next, value) = resume!(caller, total);
///         (caller, n) = (next.unwrap(), value);
///         total += n;
///     }
///     (caller, total)
/// }
///
/// let mut slot = Some(running_total(10));
/// assert_eq!(resume!(&mut slot, 4), 4);
/// assert_eq!(resume!(&mut slot, 7), 11);
/// assert!(slot.is_none());
/// ```
///
/// | Attribute | First parameter | Declared result | A call returns |
/// |---|---|---|---|
/// | `#[fiber]` | `Fiber<O, ()>` or `(Fiber<O, I>, I)`; the handle may be in an `Option` | `(Fiber<O, I>, O)`, or the handle alone if `O` is `()` | `Fiber<I, O>` |
/// | `#[fiber(generator)]` | `&Yielder<(), T>` | none | `Generator<T>` |
/// | `#[fiber(coroutine)]` | `&Yielder<(), Y>` or `(&Yielder<I, Y>, I)` | any `R` | `Coroutine<I, Y, R>` |
///
/// ```
/// use fiber_context::{Yielder, fiber};
///
/// #[fiber(generator, stack_size = 64 * 1024)]
/// fn powers(y: &Yielder<(), u64>, base: u64) {
///     for exponent in 0.. {
///         y.suspend(base.pow(exponent));
///     }
/// }
///
/// assert!(powers(3).take(4).eq([1, 3, 9, 27]));
/// ```
///
/// # Recursion
///
/// A call of the function makes a new generator, so the function cannot pass its yielder to itself.
/// rustc then suggests leaving the yielder out. Do not: that makes a generator which nothing runs.
/// Recurse in a plain function that takes the yielder.
///
/// ```
/// use fiber_context::{Yielder, fiber};
///
/// #[fiber(generator)]
/// fn digits(y: &Yielder<(), u32>, n: u32) {
///     fn descend(y: &Yielder<(), u32>, n: u32) {
///         if n >= 10 {
///             descend(y, n / 10);
///         }
///         y.suspend(n % 10);
///     }
///     descend(y, n);
/// }
///
/// assert!(digits(472).eq([4, 7, 2]));
/// ```
///
/// `digits(n / 10).for_each(|digit| y.suspend(digit))` also works, but each level then takes a stack,
/// and each item a switch for each level.
///
/// # Borrowing
///
/// With `scoped` the function may take references. A call then takes a `&Scope` in the place of the
/// resumer, and a generator or coroutine has that scope's extent.
///
/// ```
/// use fiber_context::{Yielder, fiber, scope};
///
/// #[fiber(generator, scoped)]
/// fn words(y: &Yielder<(), &str>, text: &str) {
///     text.split(' ').for_each(|word| y.suspend(word));
/// }
///
/// let text = String::from("borrowed not moved");
/// let found: Vec<&str> = scope(|s| words(s, &text).collect());
/// assert_eq!(found, ["borrowed", "not", "moved"]);
/// ```
///
/// A lifetime that is left out of what the fiber passes is that of `self`, or of the only borrow among
/// the arguments, or else of the scope. Write `Chars<'_>`, not `Chars`.
///
/// # Options
///
/// - `scoped`: see above.
/// - `stack_size = bytes`: the least size of the stack.
/// - `crate = path`: where to find `fiber_context`, if it was renamed or is re-exported.
///
/// # Panics
///
/// The call panics if no stack can be had. A fiber whose first parameter has no `Option` panics if
/// it is started without a resumer, as when another fiber ends into it.
#[proc_macro_attribute]
pub fn fiber(options: TokenStream, item: TokenStream) -> TokenStream {
    fiber::expand(options.into(), item.into()).into()
}

/// Lets a recursive function go as deep as memory allows, by running its body in
/// `stack::with_room`.
///
/// ```
/// #[fiber_context::grow_stack]
/// fn depth(n: u32) -> u32 {
///     if n == 0 { 0 } else { 1 + depth(n - 1) }
/// }
///
/// assert_eq!(depth(100_000), 100_000);
/// ```
///
/// # Options
///
/// - `room = bytes`: how much stack the body may use before it reaches the next check. The default
///   is 64 KiB.
/// - `crate = path`: where to find `fiber_context`, if it was renamed or is re-exported.
#[proc_macro_attribute]
pub fn grow_stack(options: TokenStream, item: TokenStream) -> TokenStream {
    finish(grow_stack::expand(options.into(), item.into()))
}

/// The body of `resume!`, whose wrapper puts `$crate;` before the arguments.
#[doc(hidden)]
#[proc_macro]
pub fn resume(input: TokenStream) -> TokenStream {
    finish(syn::parse(input).and_then(resume::resume))
}

/// The body of `resume_with!`, whose wrapper puts `$crate;` before the arguments.
#[doc(hidden)]
#[proc_macro]
pub fn resume_with(input: TokenStream) -> TokenStream {
    finish(syn::parse(input).and_then(resume::resume_with))
}

/// The text of a page of the manual, with links that work in rustdoc.
#[doc(hidden)]
#[proc_macro]
pub fn manual_page(path: TokenStream) -> TokenStream {
    finish(syn::parse(path).and_then(manual::page))
}

fn finish(expansion: syn::Result<proc_macro2::TokenStream>) -> TokenStream {
    expansion.unwrap_or_else(syn::Error::into_compile_error).into()
}
