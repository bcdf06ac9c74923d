//! Reads the unwind tables to find out whether the running code is in a destructor that an unwind
//! is running.

use std::panic;
use std::sync::OnceLock;

use fiber_context::__private::scheduling::{self, Path};

use crate::task::{Frame, catch_in_frame, out_of_line};

/// What an unwind from here would meet before `frame`.
pub(super) fn path_to(frame: Frame) -> Path {
    static CAN_TELL: OnceLock<bool> = OnceLock::new();
    if *CAN_TELL.get_or_init(self_test) {
        scheduling::path_to(frame.address())
    } else {
        Path::Unknown
    }
}

/// Checks that, in this build, the tables tell a destructor that an unwind runs from one that runs
/// normally. No compiler promises that, and a wrong answer would abort the process.
fn self_test() -> bool {
    struct Probe<'a>(Frame, &'a mut Path);

    impl Drop for Probe<'_> {
        fn drop(&mut self) {
            *self.1 = scheduling::path_to(self.0.address());
        }
    }

    let (base, mut before, mut during) = (std::cell::Cell::default(), Path::Unknown, Path::Unknown);
    if cfg!(panic = "unwind") {
        _ = catch_in_frame(
            |frame| base.set(frame),
            || {
                out_of_line(|| {
                    drop(Probe(base.get(), &mut before));
                    let _probe = Probe(base.get(), &mut during);
                    panic::resume_unwind(Box::new(()))
                })
            },
        );
    }
    (before, during) == (Path::Clear, Path::Barred)
}
