//! The code of the back end that the build script chose, generated from `fiber-asm-templates`.
//!
//! - `swap`, `store`, `exit`, `resume`, `cancel`, `suspend` and `finish`: the sequences. The caller
//!   must own the context that the `Departure` names, and send what the code there expects. Each
//!   is also a macro, such as `swap_here!`.
//! - `fiber_base` and `coroutine_base`: the trampolines, only ever used as resume addresses.
//! - `stack_call`: the function that calls a `StackCall` on another stack, if the target has one.
//! - `stack_pointer`; `float_control` and `set_float_control`; on bare metal `without_interrupts`.
//! - The offsets in a frame and in a link.

// The generated blocks have no comments. Their contracts are those above.
#![allow(clippy::missing_safety_doc, clippy::undocumented_unsafe_blocks)]

use super::{Departure, Landing};

include!(concat!(env!("OUT_DIR"), "/backend.rs"));
