//! What memory checkers must be told about stacks.

#[cfg_attr(not(address_sanitizer), path = "tools/no_asan.rs")]
pub(crate) mod asan;
pub(crate) mod valgrind;
