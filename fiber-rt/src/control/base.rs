//! Walks outward from some code, stack by stack: from a coroutine or segment to its resumer, and
//! from a host call to its caller. A panic that nothing catches takes the same way.

use std::iter;
use std::ptr::NonNull;

use crate::allocation;
use crate::layout::{Header, Role};
use crate::machine::{Context, HostCall};

/// Where a run of frames ends, going outward along one stack.
#[derive(Clone, Copy)]
pub(crate) enum Base {
    /// The base of a fiber, a coroutine or a segment.
    Header(NonNull<Header>),
    /// The first frame of a host call. The walk goes on in the coroutine that made the call,
    /// although the next frames on this stack are those of that coroutine's resumer.
    HostCall(HostCall),
    Thread,
    /// Somewhere on another library's stack.
    Foreign,
}

impl Base {
    /// The base of the frames at `address`, which is in a frame that is running, or whose context
    /// the caller holds. The result is good for as long as that is so.
    // Inlined, it could use the thread-locals of a thread that its fiber has left.
    #[inline(never)]
    pub(crate) fn of(address: usize) -> Self {
        // SAFETY: there is code on this stack, so its list is live.
        let guests = allocation::guests_at(address).map(|list| unsafe { list.as_ref() });
        if let Some(call) = guests.and_then(|list| list.call_at(address)) {
            return Self::HostCall(call);
        }
        match allocation::locate(address) {
            Some(stack) => Self::Header(stack.header),
            None if allocation::is_on_thread_stack(address) == Some(false) => Self::Foreign,
            None => Self::Thread,
        }
    }

    /// The base of the code at `address`, then that of the code that waits for it, and so on.
    pub(crate) fn outward_from(address: usize) -> impl Iterator<Item = Self> {
        iter::successors(Some(Self::of(address)), |base| Some(Self::of(base.waiter()?.address())))
    }

    /// The code that waits for these frames to end: a coroutine's resumer, or a host call's caller.
    pub(crate) fn waiter(self) -> Option<Context> {
        match self {
            Self::Header(header) => {
                // SAFETY: `of` found code on this stack, so its header is live.
                let Header { role, link, .. } = unsafe { header.as_ref() };
                // SAFETY: `has_resumer` holds.
                (role.get() == Role::Coroutine && link.has_resumer())
                    .then(|| unsafe { link.resumer() })
            }
            Self::HostCall(call) => Some(call.caller),
            Self::Thread | Self::Foreign => None,
        }
    }
}
