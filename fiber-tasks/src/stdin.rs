//! Standard input for tasks. It is never made non-blocking, as that would affect every process
//! which shares the terminal.
//!
//! Instead a thread of the blocking pool calls `fill_buf` on std's `Stdin`, which consumes nothing,
//! and the task then reads from std's buffer. So a task that gives up loses no input: the next
//! reader gets it, through std or through this module.

use std::io::{self, BufRead, Read};
use std::sync::Mutex;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};
use std::{fmt, mem};

use crate::blocking::{Branch, PollFn, Reason, block_task_or_thread, block_thread, consume_budget};
use crate::blocking_pool::try_spawn_blocking;
use crate::task::lock;

/// How long `select!` may block its thread to confirm that input which was found earlier is still
/// buffered. That usually takes one round trip to another thread. The limit is for when std's own
/// reader has taken the input, and is short because it holds up the thread's other tasks.
const MAX_RECHECK: Duration = Duration::from_millis(5);

struct State {
    /// How many calls of `fill` have finished.
    fills: u64,
    is_filling: bool,
    /// The result of the last `fill`: how many bytes are still in std's buffer, or zero at the end
    /// of input.
    found: Option<io::Result<usize>>,
    waiters: Vec<Waker>,
}

static STATE: Mutex<State> =
    Mutex::new(State { fills: 0, is_filling: false, found: None, waiters: Vec::new() });

/// Standard input for tasks, be it a terminal, a pipe or a file. It implements [`Read`], and works
/// in a `read` branch of `select!`.
///
/// It leaves the terminal's mode alone, and a read that is cancelled or times out loses no input.
/// Each read involves another thread, so wrap it in a `BufReader` for lines. Do not read
/// [`std::io::stdin`] at the same time. A `select!` that finds earlier input blocks its thread for
/// a few milliseconds at most, to confirm that the input is still there.
///
/// ```no_run
/// use std::io::{self, BufRead, BufReader};
///
/// fiber_tasks::run(|| {
///     for line in BufReader::new(fiber_tasks::stdin()).lines() {
///         println!("{}", line?.to_uppercase());
///     }
///     io::Result::Ok(())
/// })?;
/// # io::Result::Ok(())
/// ```
pub fn stdin() -> Stdin {
    Stdin(())
}

/// A handle to standard input. See [`stdin`].
pub struct Stdin(());

impl Stdin {
    #[doc(hidden)]
    pub fn __read(&self, buffer: &mut [u8], result: &mut Option<io::Result<usize>>) -> impl Branch {
        // A read ignores what an earlier `fill` has found, so its first poll is always pending. A
        // `select!` with `default`, or with another branch that is always ready, polls only once,
        // and would never get any input. So if there was some, wait here for the new `fill`.
        let mut read = read_into(buffer);
        let mut expects_input = lock(&STATE).found.is_some();
        let poll = move |context: &mut Context<'_>| {
            if mem::take(&mut expects_input)
                && let Ok(length) = block_thread(&mut read, Some(Instant::now() + MAX_RECHECK))
            {
                return Poll::Ready(length);
            }
            read(context)
        };
        PollFn::new(poll, result)
    }
}

impl Read for Stdin {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        consume_budget();
        block_task_or_thread(Reason::Read, None, read_into(buffer))?
    }
}

impl fmt::Debug for Stdin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stdin").finish_non_exhaustive()
    }
}

fn read_into(buffer: &mut [u8]) -> impl FnMut(&mut Context<'_>) -> Poll<io::Result<usize>> {
    // Ignore the input that a `fill` found before this read: std's own reader may have taken it
    // since, and reading would then block the thread. An end or an error is ours alone, and counts.
    let stale = lock(&STATE).fills;
    move |context| {
        let mut state = lock(&STATE);
        let is_fresh = state.fills > stale;
        match state.found.take_if(|found| is_fresh || !matches!(found, Ok(1..))) {
            Some(Ok(buffered @ 1..)) => {
                let length = io::stdin().read(buffer)?;
                state.found = (length < buffered).then(|| Ok(buffered - length));
                return Poll::Ready(Ok(length));
            }
            Some(end_or_error) => return Poll::Ready(end_or_error),
            None => {}
        }
        if !state.is_filling {
            try_spawn_blocking(fill).map_err(|(_, error)| error)?;
            (state.is_filling, state.found) = (true, None);
        }
        if !state.waiters.iter().any(|known| known.will_wake(context.waker())) {
            state.waiters.push(context.waker().clone());
        }
        Poll::Pending
    }
}

/// Blocks its thread until std's buffer has input, and then wakes the waiting readers.
fn fill() {
    let found = io::stdin().lock().fill_buf().map(<[u8]>::len);
    let mut state = lock(&STATE);
    (state.fills, state.is_filling, state.found) = (state.fills + 1, false, Some(found));
    let waiters = mem::take(&mut state.waiters);
    drop(state);
    waiters.into_iter().for_each(Waker::wake);
}
