//! Other libraries' stacks, in memory that is easily taken for part of a thread's stack.
//!
//! There is no test harness, as one case needs the process's first thread. On 32-bit Arm, no unwind
//! table leads back from these stacks.

#[cfg(all(target_os = "linux", target_env = "gnu", not(target_arch = "arm")))]
mod cases;

fn main() {
    #[cfg(all(target_os = "linux", target_env = "gnu", not(target_arch = "arm")))]
    {
        cases::in_the_room_of_the_first_threads_stack();
        cases::right_below_a_threads_stack();
    }
}
