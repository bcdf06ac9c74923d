//! Puts a target's parts together into assembly text.

use crate::{Base, Linked, Sequence, Switch, Target, Unwind, dwarf, frame, link};

impl Target {
    /// Each slot of a frame and of a link, with its offset in bytes.
    pub fn offsets(&self) -> impl Iterator<Item = (&'static str, i8)> {
        frame::OFFSETS.iter().chain(link::OFFSETS).map(|&(name, words)| (name, words * self.word))
    }

    /// Whether the switch maintains the resumer's address in a [`link`].
    pub fn keeps_resumer_address(&self) -> bool {
        self.linked.save_resumer.iter().any(|line| line.contains("{RESUMER_ADDRESS}"))
    }

    /// `lines` as the assembler is to see them.
    pub fn text(&self, lines: &[&str]) -> String {
        let offsets = self.offsets().map(|(name, offset)| (name, offset.to_string()));
        let aliases = self.aliases.iter().map(|&(name, meaning)| (name, meaning.to_owned()));
        offsets.chain(aliases).fold(join(&[lines]), |text, (name, meaning)| {
            text.replace(&format!("{{{name}}}"), &meaning)
        })
    }

    /// The text of a switch.
    ///
    /// For a few instructions the program counter belongs to one stack and the registers to the
    /// other. `with_cfi` marks those as the end of the stack, so that a profiler's signal does not
    /// unwind through junk. It assembles only in a function that has an unwind table.
    pub fn sequence(&self, sequence: Sequence, with_cfi: bool) -> String {
        let (open, close) = match self.unwind {
            Unwind::Dwarf { return_address, .. } if with_cfi => (
                format!(".cfi_remember_state\n.cfi_undefined {return_address}"),
                ".cfi_restore_state",
            ),
            _ => (String::new(), ""),
        };
        let (open, close) = (&[&*open][..], &[close][..]);
        let (Switch { save, hand_over, store, enter, .. }, linked) = (&self.switch, &self.linked);
        // The marked range begins at the first instruction that changes the stack or frame pointer.
        let (early, late) =
            if self.switch.save_moves_stack_pointer { (open, &[][..]) } else { (&[][..], open) };
        let Linked { save_resumer, save_callee, load, clear_from, jump, .. } = linked;
        let landing = &[&["2:"], self.switch.landing_pad].concat()[..];
        let resumer = &[close, linked.before_resumer, landing].concat()[..];
        let callee = &[close, linked.before_callee, landing].concat()[..];
        let (other, parts): (&str, &[&[&str]]) = match sequence {
            Sequence::Swap => ("", &[early, save, hand_over, late, enter, close, landing]),
            Sequence::Store => ("", &[early, save, store, late, enter, close, landing]),
            Sequence::Exit => ("", &[open, enter, close]),
            Sequence::Resume => ("CALLEE", &[early, save_resumer, late, load, jump, resumer]),
            Sequence::Cancel => {
                ("CALLEE", &[early, save_resumer, late, load, clear_from, jump, resumer])
            }
            Sequence::Suspend => ("RESUMER", &[early, save_callee, late, load, jump, callee]),
            Sequence::Finish => ("RESUMER", &[open, load, clear_from, jump, close]),
        };
        self.text(&[&join(parts).replace("OTHER", other)])
    }

    /// The body of a naked function that starts a fiber. On Windows, `{0}` is that function, and
    /// `{1}` the handler for exceptions that no frame above it has handled.
    pub fn trampoline(&self, base: Base) -> String {
        let (open, close) = match self.unwind {
            Unwind::Dwarf { frame_pointer, spare, return_address } => {
                let rules = match base {
                    Base::Root => format!(".cfi_undefined {return_address}"),
                    Base::Linked => dwarf::follow_link(
                        frame_pointer,
                        spare,
                        return_address,
                        self.frame_pointer_bias,
                        self.word,
                    )
                    .join("\n"),
                };
                // gdb stops at a caller whose frame is at a lower address, as a resumer's may be,
                // unless it comes from a signal frame. That mark also makes unwinders look up the
                // resume address itself, not the byte before it. Where it is left out, that byte is
                // still past the switch's own directives, so the rules found are the same.
                let is_signal_frame = base == Base::Linked && !self.is_apple();
                let kind = if is_signal_frame { ".cfi_signal_frame" } else { "" };
                (join(&[&[".cfi_startproc", kind, &rules]]), ".cfi_endproc")
            }
            Unwind::Ehabi { root, linked } => {
                (join(&[&[".fnstart"], if base == Base::Root { root } else { linked }]), ".fnend")
            }
            Unwind::Seh { root, linked } => {
                let rules = if base == Base::Root { root } else { linked };
                let open = &[".seh_proc {0}", ".seh_handler {1}, @except"];
                (join(&[open, rules, &[".seh_endprologue"]]), ".seh_endproc")
            }
            Unwind::None => (String::new(), ""),
        };
        let parts = &self.trampoline;
        let landing_pad = self.switch.landing_pad;
        // A linker that folds identical functions may ignore their unwind rules, so the code must
        // differ too.
        let mark = if base == Base::Linked { parts.trap } else { "" };
        let end = &["2:", parts.trap, mark, close];
        self.text(&[&[&*open], landing_pad, parts.prepare, parts.jump, end].concat())
    }
}

fn join(parts: &[&[&str]]) -> String {
    let mut lines = parts.concat();
    lines.retain(|line| !line.is_empty());
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use crate::{Sequence, TARGETS};

    #[test]
    fn every_frame_offset_in_a_switch_is_known() {
        for target in TARGETS {
            for sequence in Sequence::ALL {
                let text = target.sequence(sequence, true);
                assert!(!text.replace("{{", "").contains('{'), "{}: {text}", target.name);
            }
        }
    }

    #[test]
    fn a_switch_without_cfi_has_no_directives() {
        for target in TARGETS {
            assert!(!target.sequence(Sequence::Swap, false).contains(".cfi"));
        }
    }
}
