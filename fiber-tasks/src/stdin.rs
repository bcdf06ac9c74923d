//! Standard input, read without changing its mode.
//!
//! A blocking thread waits until std's own buffer has input, and takes none of it. So a task that
//! gives up loses nothing, and the next reader gets that input, be it std's or this one.

use std::io::{self, BufRead, Read};
use std::sync::Mutex;
use std::task::{Context, Poll, Waker};
use std::{fmt, mem};

use crate::blocking::{Branch, PollFn, Reason, block_task_or_thread, consume_budget};
use crate::blocking_pool::try_spawn_blocking;
use crate::task::lock;

struct State {
    /// How many waits for input have ended.
    fills: u64,
    is_filling: bool,
    /// What the last has found: the bytes that are still buffered, of which zero is the end.
    found: Option<io::Result<usize>>,
    waiters: Vec<Waker>,
}

static STATE: Mutex<State> =
    Mutex::new(State { fills: 0, is_filling: false, found: None, waiters: Vec::new() });

/// Standard input for tasks, be it a terminal, a pipe or a file. It is [`Read`], and `select!` can
/// `read` it.
///
/// It leaves the terminal's mode alone, and a read that is cancelled or times out loses no input.
/// Each read passes through a blocking thread, so wrap it in a `BufReader` for lines. Do not read
/// [`std::io::stdin`] at the same time.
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

/// See [`stdin`].
pub struct Stdin(());

impl Stdin {
    #[doc(hidden)]
    pub fn __read(&self, buffer: &mut [u8], result: &mut Option<io::Result<usize>>) -> impl Branch {
        PollFn::new(read_into(buffer), result)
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
    // What an earlier wait has found, std may have taken since.
    let stale = lock(&STATE).fills;
    move |context| {
        let mut state = lock(&STATE);
        let is_fresh = state.fills > stale;
        match state.found.take_if(|_| is_fresh) {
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

fn fill() {
    let found = io::stdin().lock().fill_buf().map(<[u8]>::len);
    let mut state = lock(&STATE);
    (state.fills, state.is_filling, state.found) = (state.fills + 1, false, Some(found));
    let waiters = mem::take(&mut state.waiters);
    drop(state);
    waiters.into_iter().for_each(Waker::wake);
}
