//! The behaviour suite of tasks, which every target runs.

mod cancellation;
mod channels;
#[cfg(all(feature = "net", not(behaviour_only)))]
mod crates;
#[cfg(feature = "net")]
mod deadlines;
mod fairness;
mod fork_endings;
mod fork_model;
mod forks;
mod inspecting;
mod locks;
mod loops;
mod model;
#[cfg(all(target_os = "linux", any(target_arch = "x86", not(behaviour_only))))]
mod overload;
mod pool_handles;
mod pools;
#[cfg(all(feature = "net", target_os = "linux", not(behaviour_only)))]
mod resources;
mod scheduling;
mod scopes;
mod selecting;
#[cfg(all(feature = "net", target_os = "linux", not(behaviour_only)))]
mod service;
mod sharing;
mod shutdown;
mod simulated;
#[cfg(feature = "net")]
mod sockets;
mod threads;
mod timeouts;
mod trained;
mod unwinds;
mod waiting;

use std::thread;
use std::time::Duration;

use fiber_tasks::{sleep, spawn, sync};

const MOMENT: Duration = Duration::from_millis(1);

/// Longer than any test runs.
const AGES: Duration = Duration::from_secs(3600);

/// A timeout that no test outlasts by accident before it calls [`in_the_tick_of_a_timeout`].
const TIMEOUT: Duration = Duration::from_millis(300);

/// Lets the other tasks get as far as they can.
fn settle() {
    (0..8).for_each(|_| fiber_tasks::yield_now());
}

fn fail() {
    panic!("its own");
}

/// Blocks for good.
fn hang() {
    let (_silent, receiver) = sync::oneshot::<()>();
    receiver.recv().unwrap();
}

/// Calls `notify` after a wait of [`TIMEOUT`] that begins next has run out, but before its task has
/// run: before the scheduler has seen the timer, or after.
fn in_the_tick_of_a_timeout(timer_first: bool, notify: impl FnOnce() + 'static) {
    spawn(move || {
        if timer_first {
            // Both timers fire in one poll, and this one is the earlier.
            spawn(|| thread::sleep(TIMEOUT + MOMENT));
            sleep(TIMEOUT / 2);
        } else {
            thread::sleep(TIMEOUT + MOMENT);
        }
        notify();
    });
}
