//! The CPU affinity of blocking threads. A new thread inherits that of its creator, which may be
//! pinned to one core, and all blocking work would then compete for that core.

/// Lets this thread use the cores that the process had when it was loaded.
#[cfg(not(target_os = "linux"))]
pub(super) fn reset() {}

#[cfg(target_os = "linux")]
pub(super) use linux::reset;

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod linux {
    use std::mem;
    use std::sync::OnceLock;

    static AT_START: OnceLock<libc::cpu_set_t> = OnceLock::new();

    /// Records the affinity before `main`, which may pin itself before it first calls this crate.
    /// Simply allowing all cores would override a limit set with `taskset`.
    #[used]
    // SAFETY: `.init_array` holds pointers to C functions that the loader calls before `main`, and
    // this is one. It needs nothing of Rust's runtime.
    #[unsafe(link_section = ".init_array")]
    static RECORD: extern "C" fn() = record;

    extern "C" fn record() {
        // SAFETY: a `cpu_set_t` is an array of integers, so zero is a valid value. The call is
        // given its true size.
        unsafe {
            let mut cores: libc::cpu_set_t = mem::zeroed();
            if libc::sched_getaffinity(0, size_of_val(&cores), &mut cores) == 0 {
                _ = AT_START.set(cores);
            }
        }
    }

    /// Lets this thread use the cores that the process had when it was loaded.
    pub(in crate::blocking_pool) fn reset() {
        if let Some(cores) = AT_START.get() {
            // SAFETY: the pointer is to a live set, and the call is given its true size. If it
            // fails, the thread keeps its affinity.
            unsafe { libc::sched_setaffinity(0, size_of_val(cores), cores) };
        }
    }
}
