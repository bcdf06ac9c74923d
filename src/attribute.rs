//! What `#[fiber]` expands to. Traits resolve the signature, so that type aliases work.

use fiber_rt::stack::expect_stack;

use crate::{Builder, Coroutine, Fiber, Generator, Yielder};

/// The type of a fiber function's first parameter.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the first parameter of a `#[fiber]` function",
    label = "write `Fiber<Out, ()>` or `(Fiber<Out, In>, In)`; the handle may be in an `Option`"
)]
pub trait Resumer {
    /// What the fiber is resumed with.
    type In;
    /// What it hands back.
    type Out;

    /// Makes the argument.
    fn new(resumer: Option<Fiber<Self::Out, Self::In>>, first: Self::In) -> Self;
}

/// A handle, with or without `Option`.
macro_rules! resumers {
    ($($handle:ty => $convert:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<Out, In> Resumer for ($handle, In) {
            type In = In;
            type Out = Out;

            #[inline]
            fn new(resumer: Option<Fiber<Out, In>>, first: In) -> Self {
                ($convert(resumer), first)
            }
        }
    )*};
}

resumers! {
    Fiber<Out, In> => required;
    Option<Fiber<Out, In>> => std::convert::identity;
}

#[diagnostic::do_not_recommend]
impl<Out> Resumer for Fiber<Out, ()> {
    type In = ();
    type Out = Out;

    #[inline]
    fn new(resumer: Option<Self>, (): ()) -> Self {
        required(resumer)
    }
}

#[diagnostic::do_not_recommend]
impl<Out> Resumer for Option<Fiber<Out, ()>> {
    type In = ();
    type Out = Out;

    #[inline]
    fn new(resumer: Self, (): ()) -> Self {
        resumer
    }
}

#[inline]
fn required<T>(resumer: Option<T>) -> T {
    resumer.expect("a `#[fiber]` function was started with no resumer: make its handle an `Option<Fiber>` to allow that")
}

/// The declared result of a fiber function.
#[diagnostic::on_unimplemented(
    message = "this `#[fiber]` function cannot return `{Self}`",
    label = "write `(Fiber<{Out}, {In}>, {Out})`, or the handle alone if the value is `()`"
)]
pub trait Ending<In, Out> {
    /// The next fiber and its value.
    fn split(self) -> (Fiber<Out, In>, Out);
}

#[diagnostic::do_not_recommend]
impl<In, Out> Ending<In, Out> for (Fiber<Out, In>, Out) {
    #[inline]
    fn split(self) -> Self {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<In> Ending<In, ()> for Fiber<(), In> {
    #[inline]
    fn split(self) -> (Self, ()) {
        (self, ())
    }
}

/// What a coroutine function's first parameter refers to.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a yielder",
    label = "write `Yielder<In, Yield>`"
)]
pub trait AnyYielder {
    /// What it yields.
    type Yield;
}

#[diagnostic::do_not_recommend]
impl<In, Yield> AnyYielder for Yielder<In, Yield> {
    type Yield = Yield;
}

/// The same, for a function that takes no input.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a yielder without input",
    label = "write `Yielder<(), Yield>`",
    note = "a `#[fiber(coroutine)]` with input takes the pair `(&Yielder<In, Yield>, In)`"
)]
pub trait UnitYielder {
    /// What it yields.
    type Yield;
}

#[diagnostic::do_not_recommend]
impl<Yield> UnitYielder for Yielder<(), Yield> {
    type Yield = Yield;
}

#[inline(always)]
fn builder(stack_size: Option<usize>) -> Builder {
    stack_size.into_iter().fold(Builder::new(), Builder::stack_size)
}

/// The body of a `#[fiber]` function.
#[inline]
#[track_caller]
pub fn fiber<P, R, F>(stack_size: Option<usize>, body: F) -> Fiber<P::In, P::Out>
where
    P: Resumer<In: 'static, Out: 'static>,
    R: Ending<P::In, P::Out>,
    F: FnOnce(P) -> R + 'static,
{
    expect_stack(builder(stack_size).fiber(|resumer, first| body(P::new(resumer, first)).split()))
}

/// The body of a `#[fiber(generator)]` function.
#[inline]
#[track_caller]
pub fn generator<T: 'static>(
    stack_size: Option<usize>,
    body: impl FnOnce(&Yielder<(), T>) + 'static,
) -> Generator<T> {
    expect_stack(builder(stack_size).generator(body))
}

/// The body of a `#[fiber(coroutine)]` function.
#[inline]
#[track_caller]
pub fn coroutine<In: 'static, Yield: 'static, Return: 'static>(
    stack_size: Option<usize>,
    body: impl FnOnce(&Yielder<In, Yield>, In) -> Return + 'static,
) -> Coroutine<In, Yield, Return> {
    expect_stack(builder(stack_size).coroutine(body))
}
