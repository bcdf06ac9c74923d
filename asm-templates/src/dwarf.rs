//! Call frame information that leads from the base of a coroutine into its resumer.
//!
//! The trampoline's frame pointer addresses the stack's header. The header's first word, the link,
//! is null or a frame pointer to the record in the resumer's saved frame. Opcodes are those of
//! DWARF 5, sections 7.7.1 and 7.24.

use crate::frame;

const CFA_DEF_CFA_EXPRESSION: u8 = 0x0f;
const CFA_VAL_EXPRESSION: u8 = 0x16;
const OP_DEREF: u8 = 0x06;
const OP_CONST1S: u8 = 0x09;
const OP_DUP: u8 = 0x12;
const OP_PLUS: u8 = 0x22;
const OP_BRA: u8 = 0x28;
const OP_SKIP: u8 = 0x2f;
const OP_BREG0: u8 = 0x70;

pub(crate) fn follow_link(
    frame_pointer: u8,
    spare: u8,
    return_address: u8,
    bias: i8,
) -> Vec<String> {
    let add = |offset: i8| [OP_CONST1S, offset.cast_unsigned(), OP_PLUS];
    let link = [&[OP_BREG0 + frame_pointer, 0][..], &add(-bias), &[OP_DEREF]].concat();
    let link_to_context = -frame::FRAME_POINTER - bias;

    let restore = |register: u8, slot: i8| {
        let load = [&add(link_to_context + slot)[..], &[OP_DEREF]].concat();
        // A null link is left as the result, and a null return address ends the walk.
        let unless_null = [OP_DUP, OP_BRA, 3, 0, OP_SKIP, length(&load), 0];
        escape(&[CFA_VAL_EXPRESSION, register], &[&link[..], &unless_null, &load].concat())
    };
    vec![
        // Tells unwinders that the resume address is exact, and that the next frame may lie at a
        // lower address.
        ".cfi_signal_frame".to_owned(),
        escape(&[CFA_DEF_CFA_EXPRESSION], &[&link[..], &add(link_to_context)].concat()),
        restore(return_address, frame::RESUME),
        restore(frame_pointer, frame::FRAME_POINTER),
        restore(spare, frame::SPARE),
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
