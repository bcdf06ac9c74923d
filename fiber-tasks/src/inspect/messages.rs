//! Makes the messages of a panic and of a stack overflow say which task it was.

use std::io::{self, Write};
use std::sync::Once;
use std::{fmt, panic, thread};

use fiber_context::__private::scheduling::set_overflow_context;

use super::current;

/// Makes these messages name the running task.
///
/// A panic that unwinds is reported when it ends its task. With `panic = "abort"` it never gets
/// that far, so only then is a panic hook installed, which first calls the previous hook.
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

/// Appends the task to the message of a stack overflow. It runs in the fault handler, so it must
/// not allocate or lock.
fn overflow_context(f: &mut fmt::Formatter<'_>) -> fmt::Result {
    current().iter().try_for_each(|task| write!(f, " in {task}"))
}
