//! Call frame information that leads from the base of a coroutine into its resumer.
//!
//! An unwinder finds a function's caller by rules that say where the caller's registers were saved.
//! The trampoline is the outermost function on a coroutine's stack, and its frame pointer addresses
//! the [`link`]. Its rules say that the caller's registers are in the resumer's slots there, so the
//! resumer appears to have called it. The assembler has no directives for such rules, so they are
//! written as bytes. Opcodes are those of DWARF 5, sections 7.7.1 and 7.24.

use crate::link;

const CFA_DEF_CFA_EXPRESSION: u8 = 0x0f;
const CFA_VAL_EXPRESSION: u8 = 0x16;
const OP_DEREF: u8 = 0x06;
const OP_AND: u8 = 0x1a;
const OP_MUL: u8 = 0x1e;
const OP_LIT1: u8 = 0x31;
const OP_BREG0: u8 = 0x70;

pub(crate) fn follow_link(
    frame_pointer: u8,
    spare: u8,
    return_address: u8,
    bias: i8,
    word: i8,
) -> Vec<String> {
    // The offset is one byte of signed LEB128.
    let load = |slot: i8| {
        [OP_BREG0 + frame_pointer, (slot * word - bias).cast_unsigned() & 0x7f, OP_DEREF]
    };
    let restore = |register, value: &[u8]| escape(&[CFA_VAL_EXPRESSION, register], value);
    // The return address is `state * (state & 1)`. An even state is the coroutine's own address, so
    // there is no resumer, and the null result ends the walk.
    let state = load(link::STATE);
    let state_if_odd = [&state[..], &state, &[OP_LIT1, OP_AND, OP_MUL]].concat();
    vec![
        escape(&[CFA_DEF_CFA_EXPRESSION], &load(link::RESUMER_STACK_POINTER)),
        restore(return_address, &state_if_odd),
        restore(frame_pointer, &load(link::RESUMER_FRAME_POINTER)),
        restore(spare, &load(link::RESUMER_SPARE)),
    ]
}

fn escape(instruction: &[u8], expression: &[u8]) -> String {
    let bytes = [instruction, &[length(expression)], expression].concat();
    let bytes: Vec<String> = bytes.iter().map(u8::to_string).collect();
    format!(".cfi_escape {}", bytes.join(", "))
}

fn length(expression: &[u8]) -> u8 {
    let length = i8::try_from(expression.len()).expect("the length fits one LEB128 byte");
    length.cast_unsigned()
}
