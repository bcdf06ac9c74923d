//! Shows the leak checker what suspended code holds. By itself it searches only running stacks.
//!
//! Each switch notes what is live, and just before the check at exit that is made a root. Frames
//! that have returned and idle stacks are left out, so that they hide no real leak.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::system::asan::{self, FakeStack};

/// By address. While this is locked, no stack or fake stack that it names is unmapped.
static ALL_ROOTS: Mutex<BTreeMap<usize, Arc<StackRoots>>> = Mutex::new(BTreeMap::new());

fn all_roots() -> MutexGuard<'static, BTreeMap<usize, Arc<StackRoots>>> {
    ALL_ROOTS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What a stack holds while it is not running.
#[derive(Clone, Copy, Debug)]
pub(super) struct Live {
    pub(super) lowest: usize,
    pub(super) fake_stack: FakeStack,
}

impl Live {
    pub(super) const NOTHING: Self = Self { lowest: 0, fake_stack: FakeStack::NONE };
}

/// One stack. Only its owner writes to this.
pub(super) struct StackRoots {
    lowest: AtomicUsize,
    end: usize,
    fake_stack: AtomicPtr<std::ffi::c_void>,
}

impl StackRoots {
    fn get(&self) -> Live {
        let fake_stack = FakeStack(self.fake_stack.load(Relaxed));
        Live { lowest: self.lowest.load(Relaxed), fake_stack }
    }

    pub(super) fn replace(&self, live: Live) -> Live {
        let earlier = self.get();
        self.lowest.store(live.lowest, Relaxed);
        self.fake_stack.store(live.fake_stack.0, Relaxed);
        earlier
    }
}

/// Keeps a stack in view of the check.
pub(super) struct Registered(Arc<StackRoots>);

impl Registered {
    pub(super) fn new(end: usize) -> Self {
        static REGISTERED: AtomicBool = AtomicBool::new(false);
        if !REGISTERED.swap(true, Relaxed) {
            asan::before_leak_check(add_roots);
        }
        let roots =
            Arc::new(StackRoots { lowest: 0.into(), end, fake_stack: AtomicPtr::default() });
        all_roots().insert(Arc::as_ptr(&roots).addr(), Arc::clone(&roots));
        Self(roots)
    }
}

impl Deref for Registered {
    type Target = StackRoots;

    fn deref(&self) -> &StackRoots {
        &self.0
    }
}

impl Drop for Registered {
    fn drop(&mut self) {
        // When a fiber calls `exit`, its thread's destructors run with the thread's stack suspended.
        if self.get().lowest == 0 {
            all_roots().remove(&Arc::as_ptr(&self.0).addr());
        }
    }
}

/// # Safety
///
/// Its locals are no longer used, and no `StackRoots` names it.
pub(super) unsafe fn discard(fake_stack: FakeStack) {
    if !fake_stack.0.is_null() {
        let _no_search = all_roots();
        // SAFETY: as the caller promises.
        unsafe { asan::discard(fake_stack) }
    }
}

extern "C" fn add_roots() {
    for roots in all_roots().values() {
        let Live { lowest, fake_stack } = roots.get();
        if lowest != 0 {
            // SAFETY: the lock keeps both mapped.
            unsafe { asan::add_roots(lowest..roots.end, fake_stack) }
        }
    }
}
