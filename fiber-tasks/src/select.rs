//! Waiting for the first of several things.

use std::pin::Pin;
use std::task::Context;
use std::time::{Duration, Instant};

pub use crate::blocking::Branch;
use crate::blocking::{PollFn, saturating_deadline};
use crate::scheduler::{self, now};

/// Blocks until one of several operations can complete, completes only that one, and evaluates its
/// branch.
///
/// | Branch | Is taken when | Gives |
/// |---|---|---|
/// | `x = recv(receiver)` | a channel or a oneshot has a value, or is closed | `Result<T, RecvError>` |
/// | `x = send(sender, &mut slot)` | the value of `slot`, an `Option`, was taken, or the channel is closed | `Result<(), SendError<T>>` |
/// | `x = join(handle)` | the task has ended; `handle` must be mutable | `thread::Result<T>` |
/// | `x = wait(future)` | the future is ready | its output |
/// | `x = read(stream, buffer)` | a stream or a `Descriptor` of `net`, or [`stdin`](crate::stdin), has input, or has ended | `io::Result<usize>` |
/// | `x = recv_from(socket, buffer)` | a datagram has come | `io::Result<(usize, SocketAddr)>` |
/// | `x = accept(listener)` | a connection has come | `io::Result<(_, SocketAddr)>` |
/// | `x = tick(ticker)` | the [`Ticker`](crate::Ticker) is due; it must be mutable | `Instant` |
/// | `_ = deadline(instant)` | that time has come | `()` |
/// | `_ = timeout(duration)` | that time has passed, and no other branch is ready | `()` |
/// | `default` | no other branch is ready at once | |
///
/// If several branches are ready, a random one is taken, or the first if the list begins with
/// `biased;`. The other branches take nothing and drop nothing: channels, slots, handles and
/// sockets are only borrowed. A future is dropped if it is given by value, so pass `&mut` or
/// `Pin<&mut _>` to keep it. The handles of a pool and of [`spawn_blocking`](crate::spawn_blocking)
/// are futures. A socket's own read timeout does not apply.
///
/// A branch is disabled if it ends in `, if condition` and that is false, if its slot is empty, or
/// if an earlier `select!` has joined its handle. Its arguments are still evaluated, once and in
/// order.
///
/// ```
/// use std::time::Duration;
/// use fiber_tasks::{run, select, spawn, sync::channel};
///
/// let total = run(|| {
///     let (sender, receiver) = channel(0);
///     let _keeps_it_open = sender.clone();
///     let mut producer = spawn(move || (1..=3).try_for_each(|n| sender.send(n)));
///     let mut total = 0;
///     loop {
///         select! {
///             number = recv(receiver) => total += number.unwrap(),
///             _ = join(producer) => break total,
///             _ = timeout(Duration::from_secs(60)), if total > 0 => panic!("it has stalled"),
///         }
///     }
/// });
/// assert_eq!(total, 6);
/// ```
///
/// # Panics
///
/// Outside a task, unless a branch is a channel of [`shared`](crate::shared). Unwinds if the task
/// is cancelled.
#[macro_export]
macro_rules! select {
    (biased; $($branches:tt)+) => { $crate::__select!([true] $($branches)+) };
    ($($branches:tt)+) => { $crate::__select!([false] $($branches)+) };
}

/// Parses the branches of `select!`, one in each step of the recursion. Each step introduces its
/// own `result` variable, which hygiene keeps apart from the others.
#[doc(hidden)]
#[macro_export]
macro_rules! __select {
    ([$is_biased:literal $(($result:ident, $pattern:pat, $kind:ident $arguments:tt, $guard:expr, $body:expr))+]) => {{
        $(let mut $result = ::core::option::Option::None;)+
        $crate::__private::choose(&mut [$(
            $crate::__private::enable(&mut $crate::__select!(@branch $result, $kind $arguments), $guard)
        ),+], $is_biased);
        $(if let ::core::option::Option::Some(value) = $result {
            let $pattern = value;
            $body
        } else)+ {
            ::core::unreachable!("one branch was taken")
        }
    }};
    ([$($done:tt)*] default $(, if $guard:expr)? => $($rest:tt)+) => {
        $crate::__select!([$($done)*] () = timeout(::core::time::Duration::ZERO) $(, if $guard)? => $($rest)+)
    };
    ([$($done:tt)*] $pattern:pat = $kind:ident $arguments:tt $(, if $guard:expr)? => $body:block $(,)?) => {
        $crate::__select!([$($done)* (result, $pattern, $kind $arguments, $crate::__select!(@guard $($guard)?), $body)])
    };
    ([$($done:tt)*] $pattern:pat = $kind:ident $arguments:tt $(, if $guard:expr)? => $body:block, $($rest:tt)+) => {
        $crate::__select!([$($done)* (result, $pattern, $kind $arguments, $crate::__select!(@guard $($guard)?), $body)] $($rest)+)
    };
    ([$($done:tt)*] $pattern:pat = $kind:ident $arguments:tt $(, if $guard:expr)? => $body:block $($rest:tt)+) => {
        $crate::__select!([$($done)* (result, $pattern, $kind $arguments, $crate::__select!(@guard $($guard)?), $body)] $($rest)+)
    };
    ([$($done:tt)*] $pattern:pat = $kind:ident $arguments:tt $(, if $guard:expr)? => $body:expr $(, $($rest:tt)*)?) => {
        $crate::__select!([$($done)* (result, $pattern, $kind $arguments, $crate::__select!(@guard $($guard)?), $body)] $($($rest)*)?)
    };
    (@guard) => { true };
    (@guard $guard:expr) => { $guard };
    (@branch $result:ident, recv($receiver:expr $(,)?)) => { $receiver.__recv(&mut $result) };
    (@branch $result:ident, send($sender:expr, $slot:expr $(,)?)) => { $sender.__send($slot, &mut $result) };
    (@branch $result:ident, join($handle:expr $(,)?)) => { $handle.__join(&mut $result) };
    (@branch $result:ident, read($stream:expr, $buffer:expr $(,)?)) => { $stream.__read($buffer, &mut $result) };
    (@branch $result:ident, recv_from($socket:expr, $buffer:expr $(,)?)) => { $socket.__recv_from($buffer, &mut $result) };
    (@branch $result:ident, accept($listener:expr $(,)?)) => { $listener.__accept(&mut $result) };
    (@branch $result:ident, tick($ticker:expr $(,)?)) => { $ticker.__tick(&mut $result) };
    (@branch $result:ident, wait($future:expr $(,)?)) => {
        $crate::__private::wait(::core::pin::pin!(::core::future::IntoFuture::into_future($future)), &mut $result)
    };
    (@branch $result:ident, deadline($instant:expr $(,)?)) => { $crate::__private::deadline($instant, &mut $result) };
    (@branch $result:ident, timeout($duration:expr $(,)?)) => { $crate::__private::timeout($duration, &mut $result) };
    ($($other:tt)*) => {
        ::core::compile_error!(
            "a branch of `select!` is `default => expression` or `pattern = kind(..) => expression`, where kind is `recv`, `send`, `join`, `wait`, `read`, `recv_from`, `accept`, `tick`, `deadline` or `timeout`"
        )
    };
}

/// Blocks until exactly one of the branches that are `Some` has completed. Outside a task it starts
/// a scheduler for the wait, if a branch allows that.
#[track_caller]
pub fn choose(branches: &mut [Option<&mut dyn Branch>], is_biased: bool) {
    if !scheduler::get().is_running()
        && branches.iter().flatten().any(|branch| branch.works_outside_tasks())
    {
        crate::run(|| crate::blocking::choose(branches, is_biased));
    } else {
        crate::blocking::choose(branches, is_biased);
    }
}

/// The branch, if its condition is true.
pub fn enable<'a>(branch: &'a mut (impl Branch + 'a), is_on: bool) -> Option<&'a mut dyn Branch> {
    is_on.then_some(branch)
}

/// The branch `wait`.
pub fn wait<F: Future>(mut future: Pin<&mut F>, output: &mut Option<F::Output>) -> impl Branch {
    PollFn::new(move |context| future.as_mut().poll(context), output)
}

/// The branch `deadline`.
pub fn deadline(deadline: Instant, passed: &mut Option<()>) -> impl Branch {
    TimerBranch { deadline, is_last_resort: false, passed }
}

/// The branch `timeout`.
pub fn timeout(duration: Duration, passed: &mut Option<()>) -> impl Branch {
    TimerBranch { deadline: saturating_deadline(duration), is_last_resort: true, passed }
}

struct TimerBranch<'a> {
    deadline: Instant,
    is_last_resort: bool,
    passed: &'a mut Option<()>,
}

impl Branch for TimerBranch<'_> {
    fn attempt(&mut self, _: &mut Context<'_>) -> bool {
        *self.passed = (self.deadline <= now()).then_some(());
        self.passed.is_some()
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.deadline)
    }

    fn is_last_resort(&self) -> bool {
        self.is_last_resort
    }
}
