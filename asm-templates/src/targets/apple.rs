//! macOS and iOS. They switch as the other Unix systems do, but a coroutine's base is not marked as
//! a signal frame, since Apple's unwinder is reported to stop at one.

use super::{aarch64, x86_64_sysv};
use crate::Target;

const SYSTEMS: &[&str] = &["macos", "ios"];

pub(super) const AARCH64: Target =
    Target { name: "aarch64_apple", systems: SYSTEMS, ..aarch64::TARGET };

// The `stack_call` of `x86_64_sysv` is marked as a signal frame too, so it is left out.
pub(super) const X86_64: Target =
    Target { name: "x86_64_apple", systems: SYSTEMS, stack_call: None, ..x86_64_sysv::TARGET };

impl Target {
    pub(crate) fn is_apple(&self) -> bool {
        self.systems == SYSTEMS
    }
}
