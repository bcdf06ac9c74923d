//! Which fiber some code is part of.
//!
//! A fiber's code need not be on the fiber's own stack: it may be in a coroutine that the fiber has
//! resumed. Dropping the fiber unwinds all of that, so it needs the outermost stack, the root.

use std::ptr::NonNull;

use super::base::Base;
use crate::layout::{Header, Role};
use crate::machine::running_address;
use crate::system::{abort, unwinder};

/// What code is part of, looking outward through coroutines, segments and host calls.
#[derive(PartialEq, Eq)]
pub(crate) enum Root {
    Fiber(NonNull<Header>),
    Thread,
    /// A coroutine with no resumer: a fiber that borrows its yielder has suspended it.
    Detached,
    /// Another library's stack. Only the code that runs there can see beyond it.
    Foreign,
}

impl Root {
    /// The root of the code at `address`, which is on a stack that is running, or whose context the
    /// caller holds.
    pub(crate) fn of(address: usize) -> Self {
        Self::short_of(address, 0).expect("no header is at address zero")
    }

    /// As [`of`](Self::of), but `None` if the way outward passes the header at the address
    /// `coroutine`.
    pub(crate) fn short_of(address: usize, coroutine: usize) -> Option<Self> {
        for base in Base::outward_from(address) {
            match base {
                // SAFETY: there is code on this stack, so its header is live.
                Base::Header(header) if unsafe { header.as_ref() }.role.get() == Role::Fiber => {
                    return Some(Self::Fiber(header));
                }
                Base::Header(header) if header.addr().get() == coroutine => return None,
                Base::Header(_) | Base::HostCall(_) => {}
                Base::Thread => return Some(Self::Thread),
                Base::Foreign => return Some(Self::Foreign),
            }
        }
        Some(Self::Detached)
    }

    /// The root of the running code. The unwind tables lead past other libraries' stacks.
    pub(crate) fn running() -> Self {
        let known = |address| Some(Self::of(address)).filter(|root| !matches!(root, Self::Foreign));
        known(running_address())
            .or_else(|| unwinder::walk(|frame| known(frame.address)))
            .unwrap_or(Self::Foreign)
    }

    /// The fiber at whose base a forced unwind would stop, if there is known to be one.
    pub(crate) fn for_unwinding(self) -> Option<NonNull<Header>> {
        match self {
            Self::Fiber(header) => Some(header),
            Self::Thread | Self::Foreign => None,
            Self::Detached => abort(
                "cannot unwind a coroutine that another fiber has suspended through its yielder. \
                 Resume the coroutine first.",
            ),
        }
    }
}
