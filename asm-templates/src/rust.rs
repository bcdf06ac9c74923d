//! Writes a target's back end as Rust source, which the build script of `fiber-rt` saves.
//!
//! A procedural macro would make `fiber-rt` wait until `syn` is built. This crate has no
//! dependencies, so the two build side by side.

use crate::{Base, FloatControl, Interrupts, Sequence, Target, Unwind};

impl Target {
    /// The constants, functions and macros of the module `arch`, whose documentation lists them.
    pub fn rust_source(&self) -> String {
        let mut items = vec!["use core::arch::asm;".to_owned()];
        let offsets = self.offsets().chain([("FRAME_POINTER_BIAS", self.frame_pointer_bias)]);
        items.extend(offsets.map(|(name, offset)| {
            format!("#[allow(dead_code)] pub(crate) const {name}: isize = {offset};")
        }));
        items.push(format!(
            "pub(crate) const KEEPS_RESUMER_ADDRESS: bool = {};",
            self.keeps_resumer_address()
        ));
        items.extend(Sequence::ALL.map(|sequence| self.switch_source(sequence)));
        items.push(self.trampoline_source("fiber_base", Base::Root));
        items.push(self.trampoline_source("coroutine_base", Base::Linked));
        items.push(self.stack_call_source());
        items.push(stack_pointer(self.read_stack_pointer));
        items.extend(self.float_control.as_ref().map(float_control));
        items.extend(self.interrupts.as_ref().map(interrupts));
        items.join("\n")
    }

    /// A macro such as `swap_here!(departure)`, which `resume!` expands in the user's function, and
    /// a function such as `swap` that uses it.
    fn switch_source(&self, sequence: Sequence) -> String {
        let name = format!("{sequence:?}").to_lowercase();
        let result = if sequence.returns() { "Landing" } else { "!" };
        // Only a build that can unwind is sure to have the tables that the directives amend.
        let [described, plain] = [true, false].map(|with_cfi| {
            let block = self.asm_block(sequence, with_cfi);
            format!(
                "#[doc(hidden)] #[macro_export]
                macro_rules! __{name}_here {{ ($departure:ident) => {{ {block} }}; }}"
            )
        });
        format!(
            r#"#[cfg(panic = "unwind")] {described}
            #[cfg(not(panic = "unwind"))] {plain}
            pub use __{name}_here as {name}_here;

            #[inline(always)]
            pub(crate) unsafe fn {name}(departure: Departure) -> {result} {{
                unsafe {{ {name}_here!(departure) }}
            }}"#
        )
    }

    /// An expression that leaves by `sequence` as `$departure` says, and gives the `Landing`.
    fn asm_block(&self, sequence: Sequence, with_cfi: bool) -> String {
        let (text, registers) = (self.sequence(sequence, with_cfi), &self.registers);
        let (from, data, hook) = (registers.from, registers.data, registers.hook);
        let inputs = [
            (registers.to, "to", true),
            (data, "data", true),
            (from, "from", sequence != Sequence::Swap),
            (hook, "hook", !matches!(sequence, Sequence::Swap | Sequence::Cancel)),
            (registers.slot, "slot", sequence == Sequence::Store),
        ];
        let inputs = inputs.iter().filter(|(.., is_read)| *is_read);
        let mut operands = Vec::from_iter(
            inputs.map(|(register, field, _)| format!("in({register:?}) $departure.{field}")),
        );
        if !sequence.returns() {
            let operands = operands.join(", ");
            return format!("$crate::__private::asm!({text:?}, {operands}, options(noreturn))");
        }
        let outputs = [(from, "from"), (data, "data"), (hook, "hook")].into_iter();
        let outputs = outputs.chain(registers.clobbers.iter().map(|&register| (register, "_")));
        operands.extend(outputs.map(|(register, place)| format!("lateout({register:?}) {place}")));
        operands.extend(registers.clobber_abi.map(|abi| format!("clobber_abi({abi:?})")));
        let operands = operands.join(", ");
        format!(
            "{{
                let (from, data, hook);
                $crate::__private::asm!({text:?}, {operands});
                $crate::__private::Landing::new(from, data, hook)
            }}"
        )
    }

    fn trampoline_source(&self, name: &str, base: Base) -> String {
        let text = self.trampoline(base);
        let symbols = match self.unwind {
            Unwind::Seh { .. } => format!("sym {name}, sym super::unhandled::last_chance"),
            _ => String::new(),
        };
        format!(
            r#"#[unsafe(naked)]
            pub(crate) unsafe extern "C" fn {name}() {{ core::arch::naked_asm!({text:?}, {symbols}) }}"#
        )
    }

    fn stack_call_source(&self) -> String {
        let signature =
            "pub(crate) fn stack_call<C: super::StackCall>() -> Option<super::CallOnStack>";
        let Some(text) = self.stack_call.map(|lines| self.text(lines)) else {
            return format!(
                "#[inline(always)] #[allow(clippy::extra_unused_type_parameters)] {signature} {{ None }}"
            );
        };
        format!(
            r#"#[unsafe(naked)]
            unsafe extern "C-unwind" fn call_on_stack<C: super::StackCall>(
                _: super::Word, _: super::Word, _: super::Context, _: &super::Link, _: *mut u8,
            ) -> super::CallResult {{
                core::arch::naked_asm!({text:?}, sym C::run)
            }}

            #[inline(always)] {signature} {{ Some(call_on_stack::<C>) }}"#
        )
    }
}

fn stack_pointer(read: &str) -> String {
    format!(
        "#[inline(always)]
        pub(crate) fn stack_pointer() -> *const u8 {{
            let pointer;
            unsafe {{ asm!({read:?}, out(reg) pointer, options(nomem, preserves_flags)) }};
            pointer
        }}"
    )
}

fn float_control(&FloatControl { save, load, initial }: &FloatControl) -> String {
    let [save, load] = [save, load].map(|lines| lines.join("\n"));
    let scratch = if save.contains("{1}") { "out(reg) _," } else { "" };
    format!(
        "pub(crate) const INITIAL_FLOAT_CONTROL: u64 = {initial};

        #[inline(always)]
        pub(crate) fn float_control() -> u64 {{
            let mut state = 0_u64;
            unsafe {{ asm!({save:?}, in(reg) &raw mut state, {scratch} options(nostack)) }};
            state
        }}

        #[inline(always)]
        pub(crate) unsafe fn set_float_control(state: u64) {{
            unsafe {{ asm!({load:?}, in(reg) &raw const state, {scratch} options(nostack)) }};
        }}"
    )
}

fn interrupts(&Interrupts { mask, restore }: &Interrupts) -> String {
    let [mask, restore] = [mask, restore].map(|lines| lines.join("\n"));
    format!(
        "#[inline(always)]
        pub(crate) fn without_interrupts<R>(action: impl FnOnce() -> R) -> R {{
            let before: usize;
            unsafe {{ asm!({mask:?}, out(reg) before, options(nostack)) }};
            let result = action();
            unsafe {{ asm!({restore:?}, in(reg) before, options(nostack)) }};
            result
        }}"
    )
}
