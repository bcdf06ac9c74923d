//! The exceptions that C++ keeps for each thread, which a plain switch leaves alone.

use crate::system::cxx::{Exceptions, replace};

/// Runs `switch` with no C++ exception in hand, and gives the caller's back when it returns or
/// unwinds.
///
/// C++ keeps one list of caught exceptions for each thread, and one count of uncaught ones. So two
/// fibers that suspend inside `catch` blocks would swap or free each other's. Wrap in this every
/// switch that can be reached from a `catch` block or a C++ destructor, on both of its sides.
///
/// It links no C++ runtime, and is a plain call where the program has none. It knows the runtimes
/// of the Itanium ABI, libstdc++ and libc++abi, and is a plain call on Windows.
///
/// ```
/// use fiber_context::{Generator, preserve_cxx_exceptions};
///
/// let mut ones = Generator::new(|y| preserve_cxx_exceptions(|| y.suspend(1)));
/// assert_eq!(preserve_cxx_exceptions(|| ones.next()), Some(1));
/// ```
#[inline]
pub fn preserve_cxx_exceptions<R>(switch: impl FnOnce() -> R) -> R {
    struct Restore(Exceptions);

    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            // SAFETY: these were taken from the frames that run again now.
            unsafe { replace(self.0) };
        }
    }

    // SAFETY: the caller's `catch` blocks do not go on before `Restore` has given back theirs.
    let _restore = Restore(unsafe { replace(Exceptions::NONE) });
    switch()
}
