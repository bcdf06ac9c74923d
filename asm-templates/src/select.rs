//! Which back end serves a compilation target.

use crate::{TARGETS, Target};

/// A compilation target, as cargo describes it to a build script.
#[derive(Clone, Copy, Debug)]
pub struct Platform<'a> {
    /// Its name.
    pub triple: &'a str,
    /// The value of `target_arch`.
    pub arch: &'a str,
    /// The value of `target_os`.
    pub system: &'a str,
    /// The value of `target_pointer_width`.
    pub pointer_width: &'a str,
    /// The value of `target_endian`.
    pub endian: &'a str,
}

impl Target {
    /// The target with this [`name`](Self::name).
    pub fn named(name: &str) -> Option<&'static Self> {
        TARGETS.iter().copied().find(|target| target.name == name)
    }

    /// The one value of `target_endian` with which it has been run.
    pub fn endian(&self) -> &'static str {
        if self.arch == "s390x" { "big" } else { "little" }
    }

    /// The `N` of the first Rust `1.N` with its `asm!`, if that is later than `rust-version`.
    pub fn newer_rust(&self) -> Option<u32> {
        (self.arch == "powerpc64").then_some(95)
    }

    /// The target for `platform`.
    pub fn find(platform: Platform<'_>) -> Option<&'static Self> {
        let fits = |pattern: &&str| {
            let (start, end) = pattern.split_once('*').expect("a pattern has a `*`");
            platform.triple.starts_with(start) && platform.triple.ends_with(end)
        };
        TARGETS.iter().copied().find(|target| {
            target.arch == platform.arch
                && target.systems.contains(&platform.system)
                && target.triples.iter().any(fits)
                && platform.pointer_width.parse() == Ok(target.word * 8)
                && platform.endian == target.endian()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{Platform, Target};

    fn find(description: &str) -> Option<&'static str> {
        let words: Vec<&str> = description.split(' ').collect();
        let [triple, arch, system, pointer_width, endian] = words[..] else { unreachable!() };
        Target::find(Platform { triple, arch, system, pointer_width, endian }).map(|it| it.name)
    }

    #[test]
    fn the_triple_tells_arm_from_thumb() {
        assert_eq!(find("armv7-unknown-linux-gnueabihf arm linux 32 little"), Some("arm"));
        assert_eq!(find("thumbv7em-none-eabihf arm none 32 little"), Some("thumb"));
    }

    #[test]
    fn only_apples_systems_get_no_signal_frame() {
        for (description, expected) in [
            ("aarch64-apple-darwin aarch64 macos 64 little", false),
            ("x86_64-apple-ios x86_64 ios 64 little", false),
            ("aarch64-linux-android aarch64 android 64 little", true),
        ] {
            let text = Target::named(find(description).unwrap()).unwrap().rust_source();
            assert_eq!(text.contains(".cfi_signal_frame"), expected, "{description}");
        }
    }

    #[test]
    fn each_processor_has_one_byte_order() {
        assert_eq!(find("s390x-unknown-linux-gnu s390x linux 64 big"), Some("s390x"));
        let little = "powerpc64le-unknown-linux-gnu powerpc64 linux 64 little";
        assert_eq!(find(little), Some("powerpc64le"));
        assert_eq!(find("powerpc64-unknown-linux-gnu powerpc64 linux 64 big"), None);
    }

    #[test]
    fn near_misses_are_refused() {
        for description in [
            "aarch64_be-unknown-linux-gnu aarch64 linux 64 big",
            "aarch64-unknown-linux-gnu_ilp32 aarch64 linux 32 little",
            "x86_64-unknown-linux-gnux32 x86_64 linux 32 little",
            "i686-pc-windows-msvc x86 windows 32 little",
            "armv7-unknown-linux-gnueabi arm linux 32 little",
            "thumbv7neon-unknown-linux-gnueabihf arm linux 32 little",
            "thumbv6m-none-eabi arm none 32 little",
            "armv7r-none-eabi arm none 32 little",
            "riscv32emc-unknown-none-elf riscv32 none 32 little",
        ] {
            assert_eq!(find(description), None, "{description}");
        }
    }
}
