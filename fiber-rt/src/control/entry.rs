//! Starting a stack.
//!
//! [`launch`] puts the closure below the header, and writes a frame as if the stack had been suspended
//! in a trampoline. The first switch to it lands there, and the trampoline jumps to an [`Entry`].

use std::mem::needs_drop;
use std::ptr::NonNull;

use crate::allocation::{StackOptions, sanitizer};
use crate::layout::{Header, Overflow, Role};
use crate::machine::{self, Context, Landing, Word};
use crate::system::{self, StackError};

/// What a trampoline jumps to, with the registers of the first switch and the stack's header.
///
/// It never unwinds. But plain `"C"` would mark its calls as aborting in the unwind tables, which
/// `unwind_path` would take for a running destructor.
pub(crate) type Entry = unsafe extern "C-unwind" fn(*mut u8, Word, Word, NonNull<Header>) -> !;

/// Where a `T` waits below the header for the stack's first run. The frames start below it.
#[inline(always)]
pub(crate) fn start_of<T>(header: NonNull<Header>) -> *mut T {
    let place = header.as_ptr().cast::<T>().wrapping_sub(1);
    if align_of::<T>() <= align_of::<Header>() {
        place.wrapping_byte_sub(size_of::<T>().wrapping_neg() % align_of::<Header>())
    } else {
        place.map_addr(|address| address & !(align_of::<T>() - 1))
    }
}

/// Allocates a stack and writes a frame that leads to `entry`, which finds `start` at [`start_of`].
/// That is a body, and a finalizer for [`run_finalizer`]. `Values` are the types that its frames
/// will hold copies of.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn launch<F, G, Values>(
    options: StackOptions,
    role: Role,
    entry: Entry,
    start: (F, G),
) -> Result<(NonNull<Header>, Context), StackError> {
    let exact_size = options.exact_size();
    let stack =
        options.allocate(size_of::<(F, G)>() + align_of::<(F, G)>() + size_of::<Values>())?;
    if needs_drop::<G>() {
        stack.header().finalizer.set(Some(run_finalizer::<F, G>));
    }
    // These are neighbouring bytes, which the compiler sets with one store.
    stack.header().role.set(role);
    stack.header().overflow.set(Overflow::Aborts);
    let header = stack.into_raw();
    let place = start_of::<(F, G)>(header);
    // SAFETY: the stack is ours, and `allocate` left room for `start` and a frame below it.
    unsafe {
        place.write(start);
        let bounds = header.as_ref().bounds;
        let mut context = NonNull::new_unchecked(place.cast::<u8>());
        if let Some(size) = exact_size {
            // What the stack has beyond that size stays unused, between the closure and the frames.
            let end = bounds.limit.addr().get().saturating_add(size);
            let unused = context.addr().get().saturating_sub(end);
            context = context.sub(unused - unused % align_of::<Header>());
        }
        let link = &header.as_ref().link;
        if role == Role::Fiber {
            link.terminate_backtraces();
            let slot = |offset| context.byte_offset(offset).cast::<*const ()>();
            slot(machine::RESUME).write(machine::fiber_base as *const ());
            slot(machine::FRAME_POINTER)
                .write(header.as_ptr().byte_offset(machine::FRAME_POINTER_BIAS).cast());
            slot(machine::SPARE).write(entry as *const ());
        } else {
            link.set_entry(entry as *const (), Context(context));
        }
        system::complete_first_frame(context, [bounds.guard, bounds.limit, header.add(1).cast()]);
        Ok((header, Context(context)))
    }
}

/// Drops the finalizer of a stack.
///
/// # Safety
///
/// The stack was launched with an `(F, G)`, and this is called once.
#[inline(always)]
pub(crate) unsafe fn run_finalizer<F, G>(header: NonNull<Header>) {
    if needs_drop::<G>() {
        // SAFETY: as the caller promises.
        unsafe {
            header.as_ref().finalizer.set(None);
            (&raw mut (*start_of::<(F, G)>(header)).1).drop_in_place();
        }
    }
}

/// [`run_finalizer`] for a stack whose types are unknown.
///
/// # Safety
///
/// The stack was launched, and its frames will not end.
pub(crate) unsafe fn run_stored_finalizer(header: NonNull<Header>) {
    // SAFETY: `launch` chose the function for this stack, and it empties the field.
    unsafe {
        if let Some(run) = header.as_ref().finalizer.get() {
            run(header);
        }
    }
}

/// Completes the first switch to a stack.
///
/// # Safety
///
/// The arguments are those of an [`Entry`], which calls this first.
#[inline(always)]
pub(crate) unsafe fn first_landing(
    from: *mut u8,
    data: Word,
    hook: Word,
    header: NonNull<Header>,
) -> Landing {
    // SAFETY: the trampoline passes on the registers of the first switch.
    unsafe {
        sanitizer::confirm_start(header);
        Landing::new(from, data, hook)
    }
}
