//! The frame that a suspended context leaves on its stack, the same on every target.
//!
//! ```text
//!            | the suspended function's locals |
//! context -> +---------------------------------+ <- its stack pointer
//!         -8 | resume address                  | \ a frame record, as
//!        -16 | frame pointer                   | / profilers expect one
//!        -24 | spare: rbx, x19 or s1           |
//!            +---------------------------------+
//!        -32 | StackBase                       | \
//!        -40 | StackLimit                      |  | Windows only: the stack's
//!        -48 | DeallocationStack               |  | fields of the thread block
//!        -56 | GuaranteedStackBytes            |  |
//!        -64 | ExceptionList                   | /
//!            +---------------------------------+
//! ```
//!
//! The frame pointer and the spare are the two registers that `asm!` refuses as clobbers. The
//! compiler saves whichever others are live.

/// The `target_pointer_width` that these offsets assume.
pub const POINTER_WIDTH: &str = "64";

/// Where execution continues.
pub const RESUME: i8 = -8;
/// The saved frame pointer, and the start of the frame record.
pub const FRAME_POINTER: i8 = -16;
/// The other saved register.
pub const SPARE: i8 = -24;

/// Each slot's name and its offset from the context.
pub const OFFSETS: &[(&str, i8)] = &[
    ("RESUME", RESUME),
    ("FRAME_POINTER", FRAME_POINTER),
    ("SPARE", SPARE),
    ("STACK_BASE", -32),
    ("STACK_LIMIT", -40),
    ("DEALLOCATION_STACK", -48),
    ("GUARANTEED_BYTES", -56),
    ("EXCEPTION_LIST", -64),
];
