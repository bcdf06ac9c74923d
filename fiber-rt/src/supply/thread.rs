//! Makes a thread ready to run fibers, and cleans up when it ends.

use std::cell::{Cell, OnceCell};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::depot::{self, Depot};
use super::{cache, overflow};
use crate::system::{self, OverflowWatch, StackError, StackErrorKind, valgrind};

struct Ready {
    _watch: Option<OverflowWatch>,
    /// For where `HOME` may be freed first: see `cache::LOCALS_ARE_FREED`.
    first_home: &'static Depot,
}

impl Drop for Ready {
    fn drop(&mut self) {
        cache::close();
        // Later destructors may still use the depot, beside the thread that takes it over.
        let home = HOME.get().unwrap_or(self.first_home);
        home.release_all();
        home.leave();
    }
}

thread_local! {
    static READY: OnceCell<Ready> = const { OnceCell::new() };
    static HOME: Cell<Option<&'static Depot>> = const { Cell::new(None) };
    static OWN_STACK: Cell<Option<(usize, usize)>> = const { Cell::new(None) };
}

/// Must succeed on a thread before its first switch.
#[inline(never)]
pub(crate) fn prepare_thread() -> Result<(), StackError> {
    let prepare = |ready: &OnceCell<Ready>| {
        if ready.get().is_none() {
            let watch = prepare_for_the_first_time()?;
            ready.get_or_init(|| Ready { _watch: watch, first_home: home() });
        }
        Ok(())
    };
    // After `READY` is destroyed, fibers still work, with the cache closed.
    READY.try_with(prepare).unwrap_or(Ok(()))
}

#[cold]
fn prepare_for_the_first_time() -> Result<Option<OverflowWatch>, StackError> {
    // Not a `Once`, on which a child of `fork` could wait for good.
    static PROCESS_IS_READY: AtomicBool = AtomicBool::new(false);

    if system::shadow_stack_enforced() {
        return Err(StackError::new(StackErrorKind::ShadowStack));
    }
    if !PROCESS_IS_READY.load(Acquire) {
        system::prepare_process(depot::after_fork);
        PROCESS_IS_READY.store(true, Release);
    }
    // There the system would later give the bounds of whichever stack is running.
    if cfg!(windows) {
        own_stack();
    }
    let watch = overflow::watch()?;
    // Memcheck must hear of each reuse, and only a trip through the slabs tells it.
    if !valgrind::memcheck_is_watching() {
        cache::open();
    }
    Ok(watch)
}

/// The depot from which this thread takes its stacks. It is not lost.
pub(super) fn home() -> &'static Depot {
    HOME.get().filter(|home| !home.is_lost()).unwrap_or_else(|| {
        let home = Depot::claim();
        HOME.set(Some(home));
        home
    })
}

/// `None` on a thread that has had nothing to do with fibers.
pub(super) fn home_if_any() -> Option<&'static Depot> {
    HOME.get()
}

/// The lowest usable address of the thread's own stack, and its end.
#[inline]
pub(crate) fn own_stack() -> (usize, usize) {
    #[cold]
    fn ask() -> (usize, usize) {
        let range = system::thread_stack().unwrap_or_default();
        OWN_STACK.set(Some(range));
        range
    }
    OWN_STACK.get().unwrap_or_else(ask)
}

/// Whether `address` lies on this thread's own stack, as far as is known without asking.
#[inline(always)]
pub(super) fn is_known_to_hold(address: usize) -> bool {
    OWN_STACK.get().is_some_and(|(limit, end)| (limit..end).contains(&address))
}

/// Whether `address` lies on this thread's own stack. `None` if the system does not tell.
#[inline(never)]
pub(crate) fn is_on_thread_stack(address: usize) -> Option<bool> {
    let (limit, end) = own_stack();
    // The limit errs on the safe side, by up to a guard.
    (limit < end).then(|| (limit.saturating_sub(system::GUARD_SIZE)..end).contains(&address))
}
