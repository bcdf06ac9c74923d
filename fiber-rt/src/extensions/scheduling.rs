//! What `fiber-tasks` asks about the code of a task. A frame is named by the address of a local.

use std::ptr;

use crate::allocation::locate;
use crate::control::base::Base;
use crate::control::forced;
use crate::control::root::Root;
use crate::control::unwind_path::{UnwindPath, unwind_path_to};
use crate::system::unwinder;

/// How many stacks a drop is unwinding, from the running one out to that of `frame`.
pub fn forced_unwinds_to(frame: *const u8) -> usize {
    let last = locate(frame.addr()).map(|stack| stack.header);
    let mut count = 0;
    for header in forced::running_stacks() {
        count += usize::from(forced::is_under_way(header));
        if last.is_some_and(|last| ptr::eq(last.as_ptr(), header)) {
            break;
        }
    }
    count
}

/// Whether the thread is panicking only since a drop began to unwind the running code.
pub fn is_panicking_for_a_drop() -> bool {
    forced::running_stacks().any(forced::began_the_panicking)
}

/// How many stacks are nested at `frame`, counting from its root, if the running code is inside a
/// call that `frame` has made. `None` if it is not: `frame` is then in a coroutine that is
/// suspended, or that was resumed by a fiber other than the running one and that of `base`.
///
/// # Safety
///
/// Both frames are on this thread, and have neither ended nor been abandoned.
pub unsafe fn depth_under(frame: *const u8, base: *const u8) -> Option<usize> {
    let is_running = match Root::of(frame.addr()) {
        Root::Detached => false,
        // AddressSanitizer moves locals off their stacks, and then all of them look foreign.
        root if root == Root::of(base.addr()) => true,
        Root::Foreign => unwind_path_to(frame) != UnwindPath::NotFound,
        root => root == Root::running(),
    };
    is_running.then(|| Base::outward_from(frame.addr()).count())
}

/// The instruction at which each caller stands, innermost first. They are only good for comparing.
pub fn call_sites() -> Vec<*const u8> {
    let mut sites = Vec::new();
    unwinder::walk(|frame| {
        sites.push(frame.instruction);
        None::<()>
    });
    sites
}
