//! The behaviour suite, which every target runs.

#[cfg(target_arch = "arm")]
mod arm;
mod attribute;
mod backtraces;
#[cfg(target_os = "linux")]
mod caching;
mod coroutines;
#[cfg(all(unix, not(behaviour_only)))]
mod cxx;
mod destructors;
mod exact_sizes;
mod faults;
mod futures;
mod growth;
mod host_calls;
mod lending;
mod lifecycle;
#[cfg(target_os = "linux")]
mod limits;
mod live_ranges;
mod model;
mod nested_drops;
mod overflow;
mod papers;
mod registers;
mod scoped_attribute;
mod scopes;
#[cfg(unix)]
mod sharing;
mod sinks;
mod stacks;
#[cfg(feature = "futures-core")]
mod streams;
mod switching;
mod symmetric;
mod threads;
mod unwinding;
mod values;
mod warm;
#[cfg(all(windows, target_arch = "x86_64"))]
mod windows;

use std::cell::Cell;
use std::rc::Rc;

use fiber_context::{Fiber, resume};

/// A place where fibers can leave a handle for one another.
type Shared<T = Fiber> = Rc<Cell<Option<T>>>;

/// A fiber that runs `body` with its resumer, and ends into the handle that this returns.
fn fiber(body: impl FnOnce(Fiber) -> Fiber + 'static) -> Fiber {
    Fiber::new(|caller, ()| (body(caller.unwrap()), ()))
}

/// Such a fiber, run up to its first suspension.
fn started(body: impl FnOnce(Fiber) -> Fiber + 'static) -> Fiber {
    resume!(fiber(body)).unwrap()
}

/// A suspended fiber that owns `local`.
fn holding<T: 'static>(local: T) -> Fiber {
    started(|caller| {
        let _local = local;
        resume!(caller).unwrap()
    })
}
