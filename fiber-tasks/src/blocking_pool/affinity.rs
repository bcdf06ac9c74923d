//! A new thread inherits the cores of the one that made it, which may be pinned to one.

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

    /// No later moment will do: `main` may pin itself before it calls this crate. And all cores
    /// would be too many under `taskset`.
    #[used]
    // SAFETY: the section holds pointers to functions, which the loader calls before `main`.
    #[unsafe(link_section = ".init_array")]
    static RECORD: extern "C" fn() = record;

    extern "C" fn record() {
        // SAFETY: a set is an array of integers, and the call is told its size.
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
            // SAFETY: the call is told the set's size. If it fails, the thread keeps its cores.
            unsafe { libc::sched_setaffinity(0, size_of_val(cores), cores) };
        }
    }
}
