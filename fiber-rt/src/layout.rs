//! What lies at the top of every stack, as plain data.
//!
//! ```text
//! low address                                              high address
//! | guard | frames, growing down  <- | closure | Header | Metadata     |
//!         ^ limit                              ^ header
//! ```
//!
//! The rest of the `Metadata` is private to the `allocation` layer.

use std::cell::Cell;
use std::num::NonZero;
use std::ptr::NonNull;

use crate::machine::{Context, Guests, Link};

/// The state of one stack. The trampolines rely on the offset of the first field, and
/// `tools/fibers.py` on those of the first two.
#[repr(C, align(16))]
pub(crate) struct Header {
    /// Begins with the frame record at which walks by frame pointer leave the stack.
    pub(crate) link: Link,
    pub(crate) role: Cell<Role>,
    pub(crate) overflow: Cell<Overflow>,
    /// Nonzero if `advice` was set for the present use of the stack. It has two bytes, so that one
    /// store sets it along with the fields before it.
    #[cfg(not(target_os = "none"))]
    has_advice: Cell<u16>,
    #[cfg(not(target_os = "none"))]
    advice: Cell<&'static str>,
    /// Who runs when this fiber ends, if it is being dropped or unwound.
    pub(crate) continuation: Cell<Option<Continuation>>,
    pub(crate) bounds: Bounds,
    /// The size of the segments that continue this stack, if not the default.
    pub(crate) segment_size: Cell<Option<NonZero<usize>>>,
    /// The segment on which this stack's code is running. Empty on an idle stack.
    pub(crate) segment: Cell<Option<NonNull<Header>>>,
    /// The coroutines that make host calls on this stack. Empty on an idle stack.
    pub(crate) guests: Guests,
    /// Drops the finalizer that the stack was launched with: a value by which a scope learns that
    /// the stack has ended. Empty if that needs no dropping.
    pub(crate) finalizer: Cell<Option<Finalizer>>,
    /// The last forced unwind that was thrown to end this stack. Empty unless it is being dropped.
    #[cfg(not(target_os = "none"))]
    pub(crate) unwind: Cell<Option<std::sync::Weak<Unwind>>>,
}

/// Owned by the payload of a forced unwind. While a weak reference to it is alive, the unwind is
/// under way.
pub(crate) struct Unwind {
    /// `thread::panicking()` was false until this unwind was thrown.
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
    /// A coroutine, or a segment that continues another stack.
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
    /// The lowest address of the guard.
    pub(crate) guard: NonNull<u8>,
    /// The lowest address that frames may use.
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
    /// The code that dropped the fiber's handle. It waits in that destructor, and expects `()`.
    Dropper(Context),
    /// The fiber and the value that were given to `unwind_fiber`.
    #[cfg(not(target_os = "none"))]
    ExitTarget(Box<dyn ExitTarget>),
    /// This fiber suspended a coroutine through a borrowed yielder, and the coroutine was then
    /// dropped. `header` is the address of the coroutine's header. The unwind begins on this fiber
    /// and must go on in the coroutine's own frames, whose context is put in `rest` when the unwind
    /// drops their handle.
    Coroutine { header: usize, rest: Option<Context> },
}

/// A fiber to continue when the running one has ended, and a value for it.
#[cfg(not(target_os = "none"))]
pub(crate) trait ExitTarget {
    /// Ends the running stack into this fiber.
    ///
    /// # Safety
    ///
    /// `header` is the running stack's, and nothing that needs dropping is left on it.
    unsafe fn exit_into(self: Box<Self>, header: NonNull<Header>) -> !;
}
