//! Puts a target's parts together into assembly text.

use crate::{Base, Sequence, Target, Unwind, dwarf, frame};

impl Target {
    /// The `cfg` predicate that selects this target.
    pub fn cfg(&self) -> String {
        let systems: Vec<String> =
            self.systems.iter().map(|os| format!("target_os = {os:?}")).collect();
        format!("all(target_arch = {:?}, any({}))", self.arch, systems.join(", "))
    }

    /// The text of a switch.
    ///
    /// For a few instructions the program counter belongs to one stack and the registers to the
    /// other. `with_cfi` marks those as the end of the stack, so that a profiler's signal does not
    /// unwind through junk. It assembles only in a function that has an unwind table.
    pub fn sequence(&self, sequence: Sequence, with_cfi: bool) -> String {
        let parts = &self.switch;
        let (save, publish, label, landing_pad) = match sequence {
            Sequence::Swap => (parts.save, parts.hand_over, "2:", parts.landing_pad),
            Sequence::Store => (parts.save, parts.store, "2:", parts.landing_pad),
            Sequence::Exit => (&[][..], &[][..], "", &[][..]),
        };
        let (open, close) = match self.unwind {
            Unwind::Dwarf { return_address, .. } if with_cfi => (
                format!(".cfi_remember_state\n.cfi_undefined {return_address}"),
                ".cfi_restore_state",
            ),
            _ => (String::new(), ""),
        };
        let (early, late) =
            if parts.save_moves_stack_pointer { (&*open, "") } else { ("", &*open) };
        join(&[&[early], save, publish, &[late], parts.enter, &[close, label], landing_pad])
    }

    /// The body of a naked function that starts a fiber. On Windows, `{0}` is that function.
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
                    )
                    .join("\n"),
                };
                (format!(".cfi_startproc\n{rules}"), ".cfi_endproc")
            }
            Unwind::Seh(rules) => {
                (join(&[&[".seh_proc {0}"], rules, &[".seh_endprologue"]]), ".seh_endproc")
            }
        };
        let parts = &self.trampoline;
        let chain = match base {
            Base::Root => parts.end_chain,
            Base::Linked => parts.continue_chain,
        };
        let landing_pad = self.switch.landing_pad;
        join(&[&[&open], landing_pad, parts.prepare, chain, parts.jump, &["2:", parts.trap, close]])
    }
}

fn join(parts: &[&[&str]]) -> String {
    let mut lines = parts.concat();
    lines.retain(|line| !line.is_empty());
    frame::OFFSETS.iter().fold(lines.join("\n"), |text, (name, offset)| {
        text.replace(&format!("{{{name}}}"), &offset.to_string())
    })
}

#[cfg(test)]
mod tests {
    use crate::{Sequence, TARGETS, Target};

    #[test]
    fn every_frame_offset_in_a_switch_is_known() {
        for target in TARGETS {
            for sequence in [Sequence::Swap, Sequence::Store, Sequence::Exit] {
                let text = target.sequence(sequence, true);
                assert!(!text.contains('{'), "{}: {text}", target.cfg());
            }
        }
    }

    #[test]
    fn a_switch_without_cfi_has_no_directives() {
        for target in TARGETS {
            assert!(!target.sequence(Sequence::Swap, false).contains(".cfi"));
        }
    }

    #[test]
    fn other_targets_are_not_found() {
        assert!(Target::find("x86", "linux", "32").is_none());
        assert!(Target::find("x86_64", "linux", "32").is_none());
        assert!(Target::find("aarch64", "windows", "64").is_none());
    }
}
