//! An overflow is reported as one, and other faults go where they went before.

use std::hint::black_box;

use fiber_context::stack::ProtectedFixedSize;
use fiber_context::{Builder, Generator};
use fiber_test_support::expect_abort;

pub(crate) const OVERFLOWED: &str = "a fiber overflowed its stack";

#[allow(unconditional_recursion)]
pub(crate) fn recurse() {
    let frame = black_box([0_u8; 200]);
    recurse();
    black_box(&frame);
}

pub(crate) fn on_fiber(builder: Builder, work: fn()) {
    builder.generator::<(), _>(move |_| work()).unwrap().next();
}

#[test]
fn the_message_gives_the_size_and_the_cure() {
    let message = "overflowed its stack of 256 KiB. Raise it with `Builder::stack_size`";
    expect_abort(message, || on_fiber(Builder::new(), recurse));
    expect_abort("of 64 KiB", || on_fiber(Builder::new().stack_size(64 * 1024), recurse));
}

#[test]
fn a_runtimes_advice_replaces_the_cure_on_its_own_stacks_only() {
    let advised = || Builder::new().overflow_advice("Raise `--guest-stack`.");
    expect_abort("of 256 KiB. Raise `--guest-stack`.", || on_fiber(advised(), recurse));
    expect_abort("KiB. Raise `--guest-stack`.", || {
        on_fiber(advised(), || fiber_context::stack::with_room(1 << 20, recurse))
    });
    expect_abort("KiB. Raise it with `Builder::stack_size`", || {
        on_fiber(advised(), || ());
        on_fiber(Builder::new(), recurse);
    });
}

#[test]
fn every_guarded_stack_reports_it() {
    expect_abort(OVERFLOWED, || {
        on_fiber(Builder::new().allocator(ProtectedFixedSize::new()), recurse)
    });
    expect_abort(OVERFLOWED, || fiber_context::stack::with_room(16 << 20, recurse));
}

#[test]
fn a_reused_stack_keeps_its_guard() {
    expect_abort(OVERFLOWED, || {
        on_fiber(Builder::new(), || ());
        on_fiber(Builder::new(), recurse);
    });
    // These pass through the pool, which gives their memory back in between.
    expect_abort(OVERFLOWED, || {
        let _keeps_the_slab = Generator::<()>::new(|_| ());
        on_fiber(Builder::new().track_high_water(), || ());
        on_fiber(Builder::new().track_high_water(), recurse);
    });
}

/// rustc emits no stack probes for these two, so there such a frame can skip any guard.
#[cfg(not(any(target_arch = "riscv64", target_arch = "loongarch64")))]
#[test]
fn a_frame_larger_than_the_guard_cannot_skip_it() {
    #[inline(never)]
    fn leap() {
        // Without probes, this would land within the stack below.
        black_box(&mut std::mem::MaybeUninit::<[u8; 400 * 1024]>::uninit());
        recurse();
    }
    expect_abort(OVERFLOWED, || {
        let _neighbour = crate::holding(());
        on_fiber(Builder::new(), leap);
    });
    expect_abort(OVERFLOWED, || {
        let _neighbour = crate::holding(());
        on_fiber(Builder::new(), || ());
        on_fiber(Builder::new(), leap);
    });
}

#[cfg(unix)]
mod signals {
    use std::os::unix::process::ExitStatusExt;
    use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
    use std::thread;

    use fiber_context::SendFiber;
    use fiber_test_support::{c, expect_death};

    use super::*;

    #[test]
    fn the_neighbour_is_intact_at_the_abort() {
        const SIZE: usize = 64 * 1024;
        static CANARY: AtomicPtr<[u8; SIZE]> = AtomicPtr::new(std::ptr::null_mut());
        extern "C" fn inspect(_: libc::c_int) {
            // SAFETY: the neighbour is suspended with this local.
            if unsafe { &*CANARY.load(Relaxed) }.iter().all(|&byte| byte == 7) {
                eprintln!("the neighbour is intact");
            }
        }
        let body = || {
            let mut neighbour = Generator::new(|y| {
                let mut canary = [7; SIZE];
                CANARY.store(&raw mut canary, Relaxed);
                y.suspend(());
            });
            neighbour.next();
            // SAFETY: the handler has the right type.
            unsafe { libc::signal(libc::SIGABRT, inspect as *const () as libc::sighandler_t) };
            on_fiber(Builder::new(), recurse);
        };
        expect_death(body, |child| {
            _ = child.assert_says(OVERFLOWED).assert_says("the neighbour is intact")
        });
    }

    #[test]
    fn a_plain_thread_still_gets_the_message_of_std() {
        let body = || {
            on_fiber(Builder::new(), || ());
            thread::spawn(recurse).join().unwrap();
        };
        expect_death(body, |child| {
            _ = child.assert_says("has overflowed its stack").assert_omits(OVERFLOWED)
        });
    }

    #[test]
    fn another_fault_reaches_the_earlier_handler() {
        expect_abort("the earlier handler ran", || {
            c::install_fault_handler();
            on_fiber(Builder::new(), || c::fault());
        });
    }

    #[test]
    fn with_no_earlier_handler_a_fault_or_a_sent_signal_kills() {
        fn fail_by_default(fail: fn()) {
            // SAFETY: the default action is always valid.
            unsafe { libc::signal(libc::SIGSEGV, libc::SIG_DFL) };
            on_fiber(Builder::new(), fail);
        }
        let check = |child: &fiber_test_support::Finished| {
            assert_eq!(child.status.signal(), Some(libc::SIGSEGV))
        };
        expect_death(|| fail_by_default(|| c::fault()), check);
        // SAFETY: `raise` has no preconditions.
        expect_death(|| fail_by_default(|| _ = unsafe { libc::raise(libc::SIGSEGV) }), check);
    }

    #[test]
    fn a_thread_that_c_started_gets_our_message() {
        expect_abort(OVERFLOWED, || c::on_c_thread(|| on_fiber(Builder::new(), recurse)));
        expect_abort(OVERFLOWED, || {
            let made_elsewhere = SendFiber::new(|caller, ()| (caller.unwrap(), recurse()));
            c::on_c_thread(|| drop(made_elsewhere.into_fiber().resume(())));
        });
    }
}
