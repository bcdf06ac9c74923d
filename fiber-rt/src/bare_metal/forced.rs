//! Where a forced unwind would start, on bare metal, where nothing can unwind.

use crate::layout::{CoroutineId, Header};
use crate::system::abort;
pub(crate) use crate::system::panic::Payload;

pub(crate) fn unwind_this_fiber() -> ! {
    abort(
        "a suspended fiber was dropped, but nothing can unwind on bare metal. Let the fiber return, \
         or leak it with `mem::forget`.",
    )
}

pub(crate) fn unwind_coroutine(_: CoroutineId) -> ! {
    abort(
        "a suspended coroutine was dropped, but nothing can unwind on bare metal. Run it to its \
         end, suspend it with `try_suspend`, or leak it with `mem::forget`.",
    )
}

pub(crate) fn ends(payload: &Payload, _: CoroutineId) -> bool {
    match *payload {}
}

pub(crate) fn begin_recording(_: &Header) {}

pub(crate) fn end_recording(_: &Header) {}

pub(crate) fn is_under_way(_: &Header) -> bool {
    false
}

pub(crate) use is_under_way as is_under_way_within;

pub(crate) fn is_under_way_here() -> bool {
    false
}

pub(crate) fn raise(payload: Payload) -> ! {
    match payload {}
}

#[inline(always)]
pub(crate) fn as_dropper(end: impl FnOnce()) {
    end();
}
