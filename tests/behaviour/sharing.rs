//! Unix: sharing a process with other handlers, other libraries and `fork`.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};
use std::{mem, ptr, thread};

use fiber_context::{Builder, stack};
use fiber_test_support::{expect_abort, expect_death, isolated};

use crate::overflow::{on_fiber, recurse};

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

fn handle(signals: &[c_int], flags: c_int, handler: Handler) {
    for &signal in signals {
        // SAFETY: all zeroes is a valid `sigaction`, and the handler has the type for `SA_SIGINFO`.
        unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            (action.sa_sigaction, action.sa_flags) = (handler as usize, flags | libc::SA_SIGINFO);
            assert_eq!(libc::sigaction(signal, &action, ptr::null_mut()), 0);
        }
    }
}

const FAULTS: &[c_int] = &[libc::SIGSEGV, libc::SIGBUS];

#[test]
fn an_earlier_handler_keeps_its_room_on_every_thread_and_survives_nested_signals() {
    static PAGE: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());
    static REPAIRS: AtomicUsize = AtomicUsize::new(0);

    extern "C" fn scribble(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
        black_box(&mut [0xff_u8; 1000]);
    }
    extern "C" fn repair(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
        black_box(&mut [0_u8; 150_000]);
        // SAFETY: `info` is valid, and the page is the test's.
        unsafe {
            libc::raise(libc::SIGUSR1);
            assert_eq!((*info).si_addr(), PAGE.load(Relaxed));
            libc::mprotect(PAGE.load(Relaxed), 1, libc::PROT_READ);
        }
        REPAIRS.fetch_add(1, Relaxed);
    }
    fn touch_a_closed_page() {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
        // SAFETY: the mapping is new, and the handler makes it readable.
        unsafe {
            let page = libc::mmap(ptr::null_mut(), 1, libc::PROT_NONE, flags, -1, 0);
            PAGE.store(page, Relaxed);
            let live = black_box(1.5_f64) * 3.0;
            assert_eq!(live + f64::from(black_box(page).cast::<u8>().read_volatile()), 4.5);
        }
    }
    isolated(|| {
        handle(FAULTS, 0, repair);
        handle(&[libc::SIGUSR1], libc::SA_ONSTACK, scribble);
        on_fiber(Builder::new(), touch_a_closed_page);
        touch_a_closed_page();
        thread::spawn(touch_a_closed_page).join().unwrap();
        assert_eq!(REPAIRS.load(Relaxed), 3);
    });
}

#[test]
fn after_an_earlier_one_shot_handler_the_fault_kills() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    /// Apple's systems do not report the flag, so there it is inferred.
    const EXPECTED_CALLS: usize = if cfg!(target_vendor = "apple") { 3 } else { 1 };

    extern "C" fn report(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
        eprintln!("the crash was reported");
        assert!(CALLS.fetch_add(1, Relaxed) < EXPECTED_CALLS);
    }
    let crash = || {
        handle(FAULTS, libc::SA_RESETHAND, report);
        on_fiber(Builder::new(), || fiber_test_support::c::fault());
    };
    expect_death(crash, |child| {
        assert_eq!(child.output.matches("the crash was reported").count(), EXPECTED_CALLS);
        assert!(FAULTS.contains(&child.status.signal().unwrap()), "{child}");
    });
}

#[test]
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
fn what_an_earlier_handler_writes_to_the_registers_takes_effect() {
    extern "C" fn skip(_: c_int, _: *mut libc::siginfo_t, context: *mut c_void) {
        // SAFETY: this is the kernel's layout: word 23 points to an `fxsave` area, with xmm0 at 160.
        unsafe {
            let registers =
                (&raw mut (*context.cast::<libc::ucontext_t>()).uc_mcontext).cast::<usize>();
            *registers.add(libc::REG_RIP as usize) += 2;
            registers.add(23).cast::<*mut f64>().read().byte_add(160).write(2.5);
        }
    }
    isolated(|| {
        handle(FAULTS, 0, skip);
        on_fiber(Builder::new(), || {
            let mut value = 1.0_f64;
            // SAFETY: the handler skips this instruction, of two bytes.
            unsafe {
                std::arch::asm!("mov eax, [rax]", inout("rax") 0_usize => _, inout("xmm0") value)
            };
            assert_eq!(value, 2.5);
        });
    });
}

#[test]
#[cfg(target_os = "linux")]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn a_signal_that_finds_no_room_is_an_overflow() {
    extern "C" fn ignore(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {}
    #[inline(never)]
    fn descend(ids: [libc::c_long; 2], limit: usize) {
        if black_box(&raw const ids).addr() - limit > 800 {
            descend(ids, limit);
        } else {
            // SAFETY: the signal has a handler.
            unsafe { libc::syscall(libc::SYS_tgkill, ids[0], ids[1], libc::SIGUSR1) };
        }
        black_box(());
    }
    expect_abort(crate::overflow::OVERFLOWED, || {
        handle(&[libc::SIGUSR1], 0, ignore);
        on_fiber(Builder::new(), || {
            // SAFETY: these calls have no preconditions.
            let ids =
                [libc::SYS_getpid, libc::SYS_gettid].map(|call| unsafe { libc::syscall(call) });
            descend(ids, stack::bounds().unwrap().start.addr());
        });
    });
}

#[test]
fn a_runtime_can_keep_our_handler_out_and_recognise_an_overflow_itself() {
    extern "C" fn own(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
        // SAFETY: `info` is valid.
        let address = unsafe { (*info).si_addr() }.cast_const().cast();
        if stack::locate(address).is_some_and(|found| found.guard().contains(&address)) {
            let text = b"the runtime saw a guard\n";
            // SAFETY: the pointer and length are those of a slice.
            unsafe { libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len()) };
        }
        std::process::abort();
    }
    expect_abort("the runtime saw a guard", || {
        handle(FAULTS, libc::SA_ONSTACK, own);
        assert!(stack::disable_overflow_handler() && stack::disable_overflow_handler());
        on_fiber(Builder::new(), recurse);
    });
    let unhandled = || {
        assert!(stack::disable_overflow_handler());
        on_fiber(Builder::new(), recurse);
    };
    expect_death(unhandled, |child| assert!(FAULTS.contains(&child.status.signal().unwrap())));
    isolated(|| {
        on_fiber(Builder::new(), || ());
        assert!(!stack::disable_overflow_handler());
    });
}

#[test]
#[cfg(target_os = "linux")]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn a_child_of_fork_makes_and_ends_fibers_whatever_other_threads_were_doing() {
    use fiber_context::SendFiber;

    fn churn() {
        let make = |_| Builder::new().stack_size(8 << 20).generator::<(), _>(|_| ()).unwrap();
        drop((0..40).map(make).collect::<Vec<_>>());
        stack::trim();
    }
    isolated(|| {
        let (sender, receiver) = std::sync::mpsc::channel();
        thread::spawn(move || {
            let make = |_| SendFiber::<()>::new(|caller, ()| (caller.unwrap(), ()));
            sender.send((0..300).map(make).collect::<Vec<_>>()).unwrap();
            loop {
                churn();
            }
        });
        let mut from_the_other_thread = receiver.recv().unwrap();
        for _ in 0..40 {
            let mut status = -1;
            // SAFETY: the child only makes and ends fibers, and the C library mends its own locks.
            unsafe {
                let child = libc::fork();
                if child == 0 {
                    libc::alarm(120);
                    from_the_other_thread.clear();
                    churn();
                    stack::trim_stale();
                    libc::_exit(0);
                }
                libc::waitpid(child, &mut status, 0);
            }
            assert_eq!(status, 0);
        }
    });
}

/// There stacker and its like see no room, and grow.
#[test]
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
#[cfg_attr(behaviour_only, ignore = "needs a real kernel")]
fn fibers_lie_below_earlier_and_later_threads_at_a_random_address() {
    let of_thread = || stack::bounds().unwrap().start.addr();
    let of_fiber = move |builder: Builder| -> usize {
        builder.generator(move |y| y.suspend(of_thread())).unwrap().sum()
    };
    let fibers = [Builder::new(), Builder::new().allocator(stack::ProtectedFixedSize::new())];
    let highest = fibers.map(of_fiber).into_iter().max().unwrap();
    let later = thread::Builder::new().stack_size(1 << 30).spawn(of_thread).unwrap();
    assert!(highest < of_thread() && highest < later.join().unwrap());

    let report = || println!("a fiber at {:#x}.", of_fiber(Builder::new()));
    let mut places = Vec::new();
    for _ in 0..2 {
        fiber_test_support::isolated_then(report, |child| {
            let line = child.output.lines().find_map(|line| line.split_once("a fiber at"));
            places.push(line.unwrap().1.to_owned());
        });
    }
    assert_ne!(places[0], places[1]);
}
