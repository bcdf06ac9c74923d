//! What lies at the top of every stack, as plain data.
//!
//! ```text
//! low address                                              high address
//! | guard | frames, growing down  <- | closure | Header | the supply's |
//!         ^ limit                              ^ header
//! ```

use std::cell::Cell;
use std::num::NonZero;
use std::ptr::NonNull;

use crate::machine::{Context, Guests, Link};

/// The trampolines know the first field, and `tools/fibers.py` the first two.
#[repr(C, align(16))]
pub(crate) struct Header {
    /// Begins with the frame record at which walks by frame pointer leave the stack.
    pub(crate) link: Link,
    pub(crate) role: Cell<Role>,
    pub(crate) overflow: Cell<Overflow>,
    /// Nonzero if `advice` is this launch's. It has two bytes, so that one store sets it along with
    /// the fields before it.
    #[cfg(not(target_os = "none"))]
    has_advice: Cell<u16>,
    #[cfg(not(target_os = "none"))]
    advice: Cell<&'static str>,
    pub(crate) continuation: Cell<Option<Continuation>>,
    pub(crate) bounds: Bounds,
    /// The size of the segments that continue this stack, if not the default.
    pub(crate) segment_size: Cell<Option<NonZero<usize>>>,
    /// The segment on which this stack's code is running. Empty on an idle stack.
    pub(crate) segment: Cell<Option<NonNull<Header>>>,
    /// The coroutines that make host calls on this stack. Empty on an idle stack.
    pub(crate) guests: Guests,
    /// Drops the guard that the stack was launched with. Empty if that needs no dropping.
    pub(crate) finalizer: Cell<Option<Finalizer>>,
    /// The last forced unwind that was thrown to end this stack. Empty unless it is being dropped.
    #[cfg(not(target_os = "none"))]
    pub(crate) unwind: Cell<Option<std::sync::Weak<Unwind>>>,
}

/// Lives as long as the payload of a forced unwind.
pub(crate) struct Unwind {
    /// `thread::panicking()` was false before.
    pub(crate) began_the_panicking: bool,
}

/// Names a coroutine by the address of its header, which is only ever compared. A forced unwind
/// carries one, as it may have to pass through other coroutines before it reaches its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CoroutineId(pub(crate) usize);

impl CoroutineId {
    /// Names no coroutine, so an unwind that carries it is a panic like any other.
    pub(crate) const NONE: Self = Self(0);
}

type Finalizer = unsafe fn(NonNull<Header>);

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Role {
    /// Zero, as in memory that went back to the system.
    Idle = 0,
    Fiber = 1,
    /// A segment is one too.
    Coroutine = 2,
}

/// What becomes of an overflow of a coroutine's stack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Overflow {
    Aborts,
    /// It has a fault handle, so the program's own handler decides.
    PassedOn,
    WillBeCaught,
    WasCaught,
}

/// Where the parts of one stack lie.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub(crate) guard: NonNull<u8>,
    pub(crate) limit: NonNull<u8>,
    pub(crate) header: NonNull<Header>,
}

impl Bounds {
    /// The bytes between the guard and the header.
    pub(crate) fn size(&self) -> usize {
        self.header.addr().get() - self.limit.addr().get()
    }
}

impl Header {
    pub(crate) fn new(bounds: Bounds, segment_size: Option<usize>) -> Self {
        Self {
            link: Link::new(),
            role: Cell::new(Role::Idle),
            continuation: Cell::new(None),
            bounds,
            segment_size: Cell::new(
                segment_size.map(|size| NonZero::new(size).unwrap_or(NonZero::<usize>::MIN)),
            ),
            segment: Cell::new(None),
            guests: Guests::new(),
            finalizer: Cell::new(None),
            #[cfg(not(target_os = "none"))]
            unwind: Cell::new(None),
            overflow: Cell::new(Overflow::Aborts),
            #[cfg(not(target_os = "none"))]
            has_advice: Cell::new(0),
            #[cfg(not(target_os = "none"))]
            advice: Cell::new(""),
        }
    }

    /// What the report of an overflow is to advise, if not the default.
    #[cfg(not(target_os = "none"))]
    pub(crate) fn overflow_advice(&self) -> Option<&'static str> {
        (self.has_advice.get() != 0).then(|| self.advice.get())
    }

    #[cfg(not(target_os = "none"))]
    #[inline(always)]
    pub(crate) fn set_overflow_advice(&self, advice: Option<&'static str>) {
        if let Some(advice) = advice {
            self.advice.set(advice);
        }
        self.has_advice.set(advice.is_some().into());
    }

    #[inline(always)]
    pub(crate) fn has_continuation(&self) -> bool {
        // SAFETY: nothing else touches the cell while this reference lives.
        unsafe { &*self.continuation.as_ptr() }.is_some()
    }
}

/// Runs when a fiber has ended, whatever its entry function returns.
pub(crate) enum Continuation {
    /// Waits in the destructor of the fiber's handle, and expects `()`.
    Dropper(Context),
    /// Was given to `unwind_fiber`.
    #[cfg(not(target_os = "none"))]
    ExitTarget(Box<dyn ExitTarget>),
    /// The fiber borrowed the yielder of the coroutine whose header has this address, and is being
    /// unwound in its stead. `rest` is the code that the unwind goes on in, once that is known.
    Coroutine { header: usize, rest: Option<Context> },
}

/// A fiber and a value for it.
#[cfg(not(target_os = "none"))]
pub(crate) trait ExitTarget {
    /// Ends the running stack into this fiber.
    ///
    /// # Safety
    ///
    /// `header` is the running stack's, and nothing that needs dropping is left on it.
    unsafe fn exit_into(self: Box<Self>, header: NonNull<Header>) -> !;
}
