//! Each target's context switch as data: instructions, operands, clobbers and frame layout.
//!
//! This crate is internal to `fiber-context` and has no stable interface. The build script of
//! `fiber-rt` picks a [`Target`], and [`Target::rust_source`] turns it into `asm!` blocks.
//!
//! ```
//! use fiber_asm_templates::{Sequence, Target};
//!
//! let target = Target::named("x86_64_sysv").unwrap();
//! assert!(target.sequence(Sequence::Swap, false).contains("mov rsp, rcx"));
//! ```
//!
//! # How a switch works
//!
//! Code that is suspended is a stack, plus the values that it had in registers. A classic switch is a
//! function, which pushes every callee-saved register, changes the stack pointer, and pops the other
//! side's. Ours is an `asm!` block that declares the registers clobbered instead. The compiler then
//! spills the few values that are live, as it would around a call, and the block is left with four
//! things to save:
//!
//! - the stack pointer;
//! - the *resume address*, where this side continues: the label `2:` at the end of the block;
//! - the frame pointer, which `asm!` refuses as a clobber;
//! - the *spare*: one more register that LLVM reserves, such as rbx.
//!
//! It then loads the other side's four, and jumps. There is no `call` or `ret`, because the processor
//! predicts each return from the latest call, and that call was made on the other stack.
//!
//! The other side wakes at its own `2:`, which is called its *landing*, and sees three registers as
//! the outputs of its block: `from`, `data` and `hook`. [`Registers`] describes them.
//!
//! # Two kinds of switch
//!
//! | Between | Saves to | Parts | Sequences |
//! |---|---|---|---|
//! | any two fibers | a [`frame`] on the stack that is left | [`Switch`] | `Swap`, `Store`, `Exit` |
//! | a coroutine and its resumer | the [`link`] at the base of the coroutine's stack | [`Linked`] | `Resume`, `Cancel`, `Suspend`, `Finish` |
//!
//! A fiber can be resumed by anyone who has its *context*: its saved stack pointer, which is all that a
//! `Fiber` holds. A coroutine always goes back to its resumer, so both sides can use one fixed place,
//! from which a backtrace also finds the resumer.
//!
//! # A new stack
//!
//! `fiber-rt` makes a new stack look suspended. Its resume address is a [`Trampoline`], its spare holds
//! the entry function, and its frame pointer addresses the *header*: the runtime's record at the base
//! of the stack. So the first switch to a stack is the same code as every later one.
//!
//! `targets/x86_64_sysv.rs` goes through all of this instruction by instruction.
#![forbid(unsafe_code)]

mod dwarf;
pub mod frame;
pub mod link;
mod render;
mod rust;
mod select;
mod targets;

pub use select::Platform;
pub use targets::TARGETS;

/// Lines of assembly. A name in braces is replaced: one of [`frame::OFFSETS`] or [`link::OFFSETS`] by
/// that offset in bytes, and one of the target's [`aliases`](Target::aliases) by its text.
pub type Lines = &'static [&'static str];

/// All that the library needs to know about one processor and calling convention.
#[derive(Debug)]
pub struct Target {
    /// The name of its file.
    pub name: &'static str,
    /// The value of `target_arch`.
    pub arch: &'static str,
    /// The values of `target_os` that use this convention.
    pub systems: &'static [&'static str],
    /// The target triples that it suits, each with one `*` for any text.
    pub triples: &'static [&'static str],
    /// The size of a pointer in bytes.
    pub word: i8,
    /// Names in braces, and what they stand for: for text that two targets share.
    pub aliases: &'static [(&'static str, &'static str)],
    /// The processor's extensions with which the switch would be wrong, so that the build is refused.
    pub hazards: &'static [Hazard],
    /// What the switch passes and destroys.
    pub registers: Registers,
    /// The parts of a switch between fibers.
    pub switch: Switch,
    /// The parts of a switch between a coroutine and its resumer.
    pub linked: Linked,
    /// The first instructions that run on a new stack.
    pub trampoline: Trampoline,
    /// The body of a naked C function of five arguments, which calls `{0}` on another stack and returns
    /// its result. The third argument is the new stack pointer; `{0}` gets the old one in its place,
    /// and the other four as they are. Without this, `on_resumer_stack` takes two switches.
    pub stack_call: Option<Lines>,
    /// How far above its frame record a frame pointer points.
    pub frame_pointer_bias: i8,
    /// How unwinders learn about frames.
    pub unwind: Unwind,
    /// Copies the stack pointer to operand `{0}`.
    pub read_stack_pointer: &'static str,
    /// Access to the floating-point control state, where every processor has one.
    pub float_control: Option<FloatControl>,
    /// For bare metal.
    pub interrupts: Option<Interrupts>,
}

/// An extension with registers that the compiler uses, and that `asm!` cannot name as clobbers.
#[derive(Debug)]
pub struct Hazard {
    /// What its makers call it.
    pub name: &'static str,
    /// Its name in `-Ctarget-feature`.
    pub feature: &'static str,
    /// Text that shows the extension to be on. The build script compiles a function that needs many
    /// registers, and looks for this in its assembly.
    pub sign: &'static str,
}

/// Instructions with a register in operand `{0}`.
#[derive(Debug)]
pub struct Interrupts {
    /// Masks interrupts, and leaves in the register whether they were masked.
    pub mask: Lines,
    /// Undoes that, given the same register.
    pub restore: Lines,
}

/// The operands of a switch. `from`, `data` and `hook` must be the first three argument registers
/// of the C convention, because a new fiber receives them as arguments.
#[derive(Debug)]
pub struct Registers {
    /// Out: the context that was just suspended, or null.
    pub from: &'static str,
    /// In and out: the value, or a pointer to it.
    pub data: &'static str,
    /// In and out: a function for the target to call. Read only when `from` is null.
    pub hook: &'static str,
    /// In: the context to continue.
    pub to: &'static str,
    /// In, for [`Sequence::Store`]: where to write the suspended context.
    pub slot: &'static str,
    /// The argument of `clobber_abi`, unless `clobbers` names every register.
    pub clobber_abi: Option<&'static str>,
    /// Every other register that `asm!` allows as a clobber.
    pub clobbers: &'static [&'static str],
}

/// The parts of a switch.
#[derive(Debug)]
pub struct Switch {
    /// Writes the frame, with the label `2f` as the resume address.
    pub save: Lines,
    /// Whether `save` moves the stack pointer, as it must where there is no red zone.
    pub save_moves_stack_pointer: bool,
    /// Puts the saved context in `from`.
    pub hand_over: Lines,
    /// Writes the saved context to `slot`.
    pub store: Lines,
    /// Loads the frame of `to`, moves to its stack and jumps to its resume address.
    pub enter: Lines,
    /// What the target of that jump must begin with, where the processor checks branch targets.
    pub landing_pad: Lines,
}

/// The parts of a switch through a [`link`]. The register `from` holds the link's address, and `to`
/// its state, which is where the other side continues. The coroutine is called the callee.
#[derive(Debug)]
pub struct Linked {
    /// Writes the resumer's slots, and an odd state that leads to the label `2f`.
    pub save_resumer: Lines,
    /// Writes the callee's slots, and an even state that leads to the label `2f`.
    pub save_callee: Lines,
    /// Loads the other side's slots, and moves to its stack. `OTHER` in a slot's name is replaced by
    /// `CALLEE` or `RESUMER`.
    pub load: Lines,
    /// Makes `from` null.
    pub clear_from: Lines,
    /// Jumps to where the state in `to` leads, whether it is odd or even.
    pub jump: Lines,
    /// Goes between that jump and the resumer's label, where no code falls through: padding, or a
    /// rare path.
    pub before_resumer: Lines,
    /// The same, before the callee's label.
    pub before_callee: Lines,
}

/// The parts of a trampoline. It starts with the stack's header in the frame pointer and the entry
/// function in the spare register. The header begins with a frame record.
#[derive(Debug)]
pub struct Trampoline {
    /// Makes the label `2f` the return address, and the header the fourth argument.
    pub prepare: Lines,
    /// Jumps to the entry function. A call would unbalance the return predictor.
    pub jump: Lines,
    /// An instruction that faults.
    pub trap: &'static str,
}

/// The format of a target's unwind tables.
///
/// The directives of `Ehabi` and `Seh` describe an imaginary prologue that would have left the
/// registers where they are. An unwinder undoes it, so read them from last to first.
#[derive(Debug)]
pub enum Unwind {
    /// DWARF call frame information, with the numbers that the ABI gives to the saved registers.
    Dwarf {
        /// The frame pointer.
        frame_pointer: u8,
        /// The other register that the switch saves.
        spare: u8,
        /// The return address column.
        return_address: u8,
    },
    /// The tables of 32-bit Arm, with the directives for each [`Base`].
    Ehabi {
        /// Describes a frame record at the frame pointer.
        root: Lines,
        /// Describes a [`link`] at the frame pointer.
        linked: Lines,
    },
    /// Windows unwind data, with the directives for each [`Base`].
    Seh {
        /// Describes a frame record at the frame pointer.
        root: Lines,
        /// Describes a [`link`] at the frame pointer.
        linked: Lines,
    },
    /// Nothing unwinds.
    None,
}

/// Instructions with a pointer to a `u64` in operand `{0}` and, if both use it, a scratch register
/// in `{1}`.
#[derive(Debug)]
pub struct FloatControl {
    /// Copies the control state to the `u64`.
    pub save: Lines,
    /// Loads the control state from the `u64`.
    pub load: Lines,
    /// The state with which a process starts.
    pub initial: u64,
}

/// The ways to leave a stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sequence {
    /// Suspend, and hand the suspended context to the target.
    Swap,
    /// Suspend, and write the suspended context to memory. The caller chooses `from` and `hook`.
    Store,
    /// Leave for good. The caller chooses `from` and `hook`.
    Exit,
    /// Continue a coroutine, which finds its link in `from`.
    Resume,
    /// Continue a coroutine, which finds null in `from`.
    Cancel,
    /// Go back to the resumer, which finds the link in `from`.
    Suspend,
    /// Go back to the resumer for good, with null in `from`. The caller chooses `hook`.
    Finish,
}

impl Sequence {
    /// Every sequence.
    pub const ALL: [Self; 7] = [
        Self::Swap,
        Self::Store,
        Self::Exit,
        Self::Resume,
        Self::Cancel,
        Self::Suspend,
        Self::Finish,
    ];

    /// Whether something can switch back to it.
    pub fn returns(self) -> bool {
        !matches!(self, Self::Exit | Self::Finish)
    }
}

/// What a backtrace finds at the base of a stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    /// Its end.
    Root,
    /// The frames of the resumer, if there is one.
    Linked,
}
