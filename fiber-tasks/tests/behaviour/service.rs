//! What a service meets on Linux: limits, terminals, forks, and peers that are silent.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::{iter, mem, net, ptr, thread};

use fiber_tasks::net::{Descriptor, TcpListener, TcpStream, lookup_host};
use fiber_tasks::pool::Pool;
use fiber_tasks::{
    now, run, scope, select, shared, sleep, spawn, spawn_blocking, stdin, timeout, with_deadline,
    yield_now,
};
use fiber_test_support::isolated;

use crate::sockets::{listen, pair};
use crate::{MOMENT, settle};

#[track_caller]
fn succeeded(result: libc::c_int) -> libc::c_int {
    assert!(result >= 0, "{}", io::Error::last_os_error());
    result
}

fn is_blocking(file: &impl AsRawFd) -> bool {
    // SAFETY: this reads the flags of an open descriptor.
    succeeded(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_GETFL) }) & libc::O_NONBLOCK == 0
}

/// Makes the number of `old` refer to the file of `new`.
fn replace(old: &impl AsRawFd, new: &impl AsRawFd) {
    // SAFETY: both are open, and stay so.
    succeeded(unsafe { libc::dup2(new.as_raw_fd(), old.as_raw_fd()) });
}

/// Whether `work` returns true in a forked child.
fn holds_in_a_child(work: impl FnOnce() -> bool) -> bool {
    // SAFETY: the other threads of an isolated test are idle, and the child leaves by `_exit`.
    unsafe {
        let (child, mut status) = (succeeded(libc::fork()), 0);
        if child == 0 {
            libc::alarm(60);
            libc::_exit((!work()).into());
        }
        succeeded(libc::waitpid(child, &mut status, 0));
        status == 0
    }
}

#[test]
fn a_waiter_with_a_condition_of_its_own_leaves_others_their_event() {
    let (near, mut far) = pair();
    run(|| {
        let watched = Descriptor::new(near.try_clone().unwrap()).unwrap();
        spawn(move || watched.read_with(|_| io::Result::<()>::Err(ErrorKind::WouldBlock.into())));
        let reader = spawn(move || (&near).read(&mut [0; 8]));
        settle();
        far.write_all(b"body").unwrap();
        assert_eq!(reader.join().unwrap().unwrap(), 4);
    });
}

#[test]
fn a_descriptor_follows_its_owner_to_a_new_connection() {
    let ((first, _silent), (second, mut far)) =
        (UnixStream::pair().unwrap(), UnixStream::pair().unwrap());
    run(|| {
        let mut client = Descriptor::new(first).unwrap();
        assert!(timeout(MOMENT, || client.read(&mut [0])).is_err());
        replace(client.get_ref(), &second);
        drop(second);
        client.reregister().unwrap();
        spawn(move || (sleep(MOMENT), far.write_all(b"new")));
        let mut buffer = [0; 8];
        assert_eq!(select! { length = read(client, &mut buffer) => length.unwrap() }, 3);
    });
}

#[test]
fn a_descriptor_restores_the_mode_that_it_found() {
    let (file, _peer) = UnixStream::pair().unwrap();
    for was_blocking in [true, false] {
        file.set_nonblocking(!was_blocking).unwrap();
        let wrapped = Descriptor::new(&file).unwrap();
        assert!(!is_blocking(&file));
        drop(wrapped);
        assert_eq!(is_blocking(&file), was_blocking);
    }
}

#[test]
fn standard_input_keeps_its_mode_and_loses_nothing_to_a_timeout() {
    isolated(|| {
        let (mut far, mut near) = (0, 0);
        // SAFETY: the call fills in two new descriptors, which nothing else owns.
        let (mut keyboard, terminal) = unsafe {
            succeeded(libc::openpty(
                &mut far,
                &mut near,
                ptr::null_mut(),
                ptr::null(),
                ptr::null(),
            ));
            (File::from_raw_fd(far), OwnedFd::from_raw_fd(near))
        };
        replace(&io::stdin(), &terminal);
        run(|| {
            assert!(timeout(MOMENT, || stdin().read(&mut [0])).is_err());
            assert!(is_blocking(&terminal));
            keyboard.write_all(b"one\ntwo\n\x04").unwrap();
            let mut buffer = [0; 2];
            let input = stdin();
            assert_eq!(select! { length = read(input, &mut buffer) => length.unwrap() }, 2);
            assert!(BufReader::new(input).lines().map(Result::unwrap).eq(["e", "two"]));
        });
    });
}

#[test]
fn standard_input_is_read_by_a_select_that_never_blocks() {
    isolated(|| {
        let (reader, mut writer) = io::pipe().unwrap();
        replace(&io::stdin(), &reader);
        let look = || {
            sleep(MOMENT);
            let mut byte = [0];
            select! {
                length = read(stdin(), &mut byte) => (length.unwrap() == 1).then_some(byte[0]),
                default => None,
            }
        };
        let next = || iter::repeat_with(look).take(1000).flatten().next();
        run(|| {
            writer.write_all(b"abc").unwrap();
            assert_eq!([next(), next()], [Some(b'a'), Some(b'b')]);
            // Input that std has taken since must not be waited for.
            io::stdin().read_exact(&mut [0]).unwrap();
            assert_eq!(look(), None);
            writer.write_all(b"d").unwrap();
            assert_eq!(next(), Some(b'd'));
        });
    });
}

#[test]
fn an_open_socket_works_at_the_descriptor_limit() {
    isolated(|| {
        let ((near, far), pool) = (pair(), Pool::new(2).unwrap());
        rlimit::Resource::NOFILE.set(64, 64).unwrap();
        let _all = Vec::from_iter(iter::from_fn(|| File::open("/dev/null").ok()));
        let exchange = || {
            thread::scope(|s| {
                s.spawn(|| (thread::sleep(20 * MOMENT), (&far).write_all(b"!")));
                (&near).read(&mut [0; 8]).unwrap()
            })
        };
        assert_eq!([exchange(), run(exchange), pool.install(exchange)], [1; 3]);
    });
}

/// Makes every new thread fail, as a container's limit on processes does.
fn refuse_threads() {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let refuse = |call: libc::c_long| {
        let refusal = libc::SECCOMP_RET_ERRNO | libc::EAGAIN as u32;
        [step(libc::BPF_JMP | libc::BPF_JEQ, 1, call as u32), step(libc::BPF_RET, 0, refusal)]
    };
    let mut steps = vec![step(libc::BPF_LD | libc::BPF_ABS, 0, 0)];
    steps.extend([libc::SYS_clone, libc::SYS_clone3].into_iter().flat_map(refuse));
    steps.push(step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW));
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the kernel copies the program, which is as long as it says.
    unsafe {
        succeeded(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
        succeeded(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program));
    }
}

#[test]
fn a_connect_by_name_returns_at_the_thread_limit() {
    isolated(|| {
        let (_listener, address) = listen();
        refuse_threads();
        assert!(thread::Builder::new().spawn(|| ()).is_err());
        match run(|| TcpStream::connect(("localhost", address.port()))) {
            Ok(stream) => assert_eq!(stream.peer_addr().unwrap(), address),
            Err(error) => assert!(error.to_string().contains("thread"), "{error}"),
        }
    });
}

#[test]
fn a_silent_address_is_passed_over() {
    // With its queue full, a listener drops what comes, as a broken route does.
    let silent = net::TcpListener::bind("127.0.0.1:0").unwrap();
    // SAFETY: the descriptor is open.
    succeeded(unsafe { libc::listen(silent.as_raw_fd(), 0) });
    let _filler = net::TcpStream::connect(silent.local_addr().unwrap()).unwrap();
    let (_listener, working) = listen();
    let both = [silent.local_addr().unwrap(), working];
    // The system itself would try the first for two minutes.
    let connect = || with_deadline(now() + 30_000 * MOMENT, || TcpStream::connect(&both[..]));
    for stream in [connect(), run(connect)] {
        assert_eq!(stream.unwrap().peer_addr().unwrap(), working);
    }
}

#[test]
fn a_child_can_start_a_run_and_look_names_up() {
    isolated(|| {
        let _listener = run(|| TcpListener::bind("localhost:0")).unwrap();
        assert!(holds_in_a_child(|| run(|| lookup_host("localhost:1").is_ok())));
    });
}

#[test]
fn a_child_and_its_parent_both_go_on_in_the_same_run() {
    let exchange = |(near, far): &(TcpStream, TcpStream)| {
        scope(|s| {
            s.spawn(|| (sleep(MOMENT), (&*far).write_all(b"!")));
            (&*near).read(&mut [0]).is_ok_and(|length| length == 1)
        })
    };
    isolated(|| {
        run(|| {
            let inherited = pair();
            assert!(exchange(&inherited));
            assert!(holds_in_a_child(|| {
                exchange(&inherited) && exchange(&pair()) && spawn_blocking(|| true).join().unwrap()
            }));
            assert!(exchange(&inherited));
        });
    });
}

#[test]
fn sockets_convert_to_and_from_owned_descriptors() {
    let (near, far) = pair();
    let (mut near, mut far) =
        (TcpStream::from(OwnedFd::from(near)), File::from(OwnedFd::from(far)));
    run(|| {
        let reader = spawn(move || near.read(&mut [0; 8]));
        yield_now();
        far.write_all(b"owned").unwrap();
        assert_eq!(reader.join().unwrap().unwrap(), 5);
    });
}

fn thread_count() -> usize {
    fs::read_dir("/proc/self/task").unwrap().count()
}

/// Keeps `count` blocking threads busy until the result is dropped.
fn occupy(count: usize) -> impl Sized {
    let ((release, released), (started, starts)) = (shared::channel::<()>(0), shared::unbounded());
    for _ in 0..count {
        let (started, released) = (started.clone(), released.clone());
        spawn_blocking(move || (started.send(()), released.recv()));
    }
    assert_eq!(starts.iter().take(count).count(), count);
    release
}

#[test]
fn a_trickle_lets_the_blocking_threads_of_a_burst_go() {
    isolated(|| {
        let before = thread_count();
        drop(occupy(50));
        let patience = now() + 60_000 * MOMENT;
        while thread_count() > before + 3 {
            spawn_blocking(|| thread::sleep(MOMENT)).join().unwrap();
            assert!(now() < patience);
        }
    });
}

#[test]
fn a_blocking_job_that_has_not_started_can_be_cancelled() {
    isolated(|| {
        let (busy, (sender, results)) = (occupy(256), shared::unbounded());
        let job = spawn_blocking(move || sender.send("ran"));
        job.cancel();
        assert!(fiber_tasks::is_cancellation(&job.join().unwrap_err()));
        drop(busy);
        assert!(results.recv().is_err());
    });
}

#[test]
fn a_blocking_thread_does_not_inherit_a_pinned_core() {
    isolated(|| {
        let cores = || {
            let status = fs::read_to_string("/proc/thread-self/status").unwrap();
            status.lines().find(|line| line.starts_with("Cpus_allowed:")).unwrap().to_owned()
        };
        let all = cores();
        // SAFETY: the set is plain data, and the call is given its size.
        succeeded(unsafe {
            let mut one = mem::zeroed();
            libc::CPU_SET(libc::sched_getcpu() as usize, &mut one);
            libc::sched_setaffinity(0, size_of_val(&one), &one)
        });
        assert_eq!(spawn_blocking(cores).join().unwrap(), all);
    });
}
