//! `std::backtrace` on fibers.

use std::backtrace::Backtrace;
use std::hint::black_box;

use fiber_context::{Fiber, Generator, Yielder, fiber, resume, stack};

/// The names of the frames, innermost first.
fn trace() -> Vec<String> {
    let text = Backtrace::force_capture().to_string();
    text.lines().filter_map(|line| line.split_once(": ")).map(|(_, name)| name.to_owned()).collect()
}

#[track_caller]
fn assert_in_order(trace: &[String], names: &[&str]) {
    let mut frames = trace.iter();
    assert!(
        names.iter().all(|name| frames.any(|frame| frame.contains(name))),
        "{names:?} in {trace:#?}"
    );
}

#[inline(never)]
fn innermost() -> Vec<String> {
    black_box(trace())
}

#[inline(never)]
fn first_resumer(generator: &mut Generator<Vec<String>>) -> Vec<String> {
    black_box(generator.next().unwrap())
}

#[inline(never)]
fn second_resumer(generator: &mut Generator<Vec<String>>) -> Vec<String> {
    black_box(generator.next().expect("a second trace"))
}

#[fiber(generator)]
fn named_generator(y: &Yielder<(), Vec<String>>) {
    y.suspend(innermost());
    y.suspend(stack::with_room(1 << 20, innermost));
}

#[test]
#[cfg_attr(
    all(target_env = "msvc", target_arch = "x86_64", behaviour_only),
    ignore = "Wine names few frames from a PDB"
)]
#[cfg_attr(
    all(windows, target_arch = "aarch64"),
    ignore = "there a trace ends at its stack's base"
)]
fn a_coroutines_trace_continues_into_its_current_resumer() {
    let mut generator = named_generator();
    assert_in_order(
        &first_resumer(&mut generator),
        &["innermost", "named_generator", "first_resumer", "test::"],
    );

    let mut outer = Generator::new(move |y| y.suspend(second_resumer(&mut generator)));
    let names = ["innermost", "named_generator", "second_resumer", "first_resumer", "test::"];
    assert_in_order(&first_resumer(&mut outer), &names);
}

#[test]
#[cfg_attr(all(target_env = "msvc", behaviour_only), ignore = "Wine names few frames from a PDB")]
fn a_fibers_trace_ends_at_its_base() {
    #[fiber]
    fn named_fiber(caller: Fiber<Vec<String>, ()>) -> (Fiber<Vec<String>, ()>, Vec<String>) {
        (caller, innermost())
    }
    // The stack is reused, so it is full of junk and has been a coroutine's.
    Generator::new(|y| y.suspend(black_box([0xa5_u8; 8192]).len())).count();

    let mut trace = resume!(named_fiber(), ()).1;
    assert_in_order(&trace, &["innermost", "named_fiber"]);
    // Some unwinders report the null return address as a frame.
    trace.pop_if(|frame| frame == "<unknown>");
    assert!(trace.last().unwrap().contains("fiber_base"), "{trace:#?}");
}

#[test]
#[cfg_attr(
    all(target_env = "msvc", target_arch = "x86_64", behaviour_only),
    ignore = "Wine names few frames from a PDB"
)]
#[cfg_attr(
    all(windows, target_arch = "aarch64"),
    ignore = "there a trace ends at its stack's base"
)]
fn a_host_calls_trace_leads_through_the_guest_into_its_resumer() {
    #[inline(never)]
    fn host_function(y: &Yielder<(), Vec<String>>) -> Vec<String> {
        black_box(y.on_resumer_stack(innermost))
    }
    let mut guest = Generator::new(|y| (0..2).for_each(|_| y.suspend(host_function(y))));
    let names = ["innermost", "host_function", "first_resumer", "test::"];
    assert_in_order(&first_resumer(&mut guest), &names);
    let names = ["innermost", "host_function", "second_resumer", "test::"];
    assert_in_order(&second_resumer(&mut guest), &names);
}
