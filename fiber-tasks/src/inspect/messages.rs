//! Makes the messages of a panic and of a stack overflow say which task it was.

use std::io::{self, Write};
use std::sync::Once;
use std::{fmt, panic, thread};

use fiber_context::__private::scheduling::set_overflow_context;

use super::current;

/// A panic that unwinds is reported where it ends its task. One that aborts never gets there, so
/// only then is a hook added, which calls the one that was there before.
pub(crate) fn name_tasks_in_messages() {
    static HOOK: Once = Once::new();
    set_overflow_context(overflow_context);
    if cfg!(panic = "abort") && !thread::panicking() {
        HOOK.call_once(|| {
            let earlier = panic::take_hook();
            panic::set_hook(Box::new(move |panic| {
                earlier(panic);
                current().iter().for_each(|task| _ = writeln!(io::stderr(), "{task} panicked"));
                crate::simulate::report_failure();
            }));
        });
    }
}

/// It runs in the fault handler.
fn overflow_context(f: &mut fmt::Formatter<'_>) -> fmt::Result {
    current().iter().try_for_each(|task| write!(f, " in {task}"))
}
