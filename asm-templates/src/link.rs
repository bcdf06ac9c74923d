//! Where a coroutine and its resumer keep their registers: the link, the same on every target.
//! Offsets are in words.
//!
//! ```text
//! link -> 0 | resumer's frame pointer | \ a frame record, through which walks
//!         1 | state                   | / by frame pointer leave the coroutine
//!         2 | resumer's spare         |
//!         3 | resumer's address       | a copy, or null, for unwinders that cannot test the state
//!         4 | callee's frame pointer  |
//!         5 | callee's spare          |
//!         6 | resumer's stack pointer |
//!         7 | callee's stack pointer  |
//! ```
//!
//! The callee is the coroutine. Exactly one side is suspended at any time, so one slot, the state,
//! holds the resume address of either. It is odd for the resumer and even for the coroutine. So the
//! store that saves the address also records who is running, and no flag or handle needs a store of
//! its own.
//!
//! The first two slots are laid out as a function's frame record: a saved frame pointer, and then a
//! return address. A profiler that follows frame pointers thus passes from the coroutine into its
//! resumer.
//!
//! On Windows each side also saves the thread block's fields, as in a [`frame`](crate::frame).

/// The resumer's frame pointer, and the start of the frame record.
pub const RESUMER_FRAME_POINTER: i8 = 0;
/// Where the suspended side continues, with the lowest bit set if that is the resumer.
pub const STATE: i8 = 1;
/// The resumer's other saved register.
pub const RESUMER_SPARE: i8 = 2;
/// The resumer's stack pointer.
pub const RESUMER_STACK_POINTER: i8 = 6;

/// Each slot's name and its offset from the link.
pub const OFFSETS: &[(&str, i8)] = &[
    ("RESUMER_FRAME_POINTER", RESUMER_FRAME_POINTER),
    ("STATE", STATE),
    ("RESUMER_SPARE", RESUMER_SPARE),
    ("RESUMER_ADDRESS", 3),
    ("CALLEE_FRAME_POINTER", 4),
    ("CALLEE_SPARE", 5),
    ("RESUMER_STACK_POINTER", RESUMER_STACK_POINTER),
    ("CALLEE_STACK_POINTER", 7),
];
