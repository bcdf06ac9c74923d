// The floating-point control state of powerpc64. Unlike that of the other processors, it is reached
// through a floating-point register, for which the templates have no operand. The build script
// appends this file to the back end.

pub(crate) const INITIAL_FLOAT_CONTROL: u64 = 0;

#[inline(always)]
pub(crate) fn float_control() -> u64 {
    let state: f64;
    // SAFETY: this only copies the FPSCR.
    unsafe { asm!("mffs {}", out(freg) state, options(nostack)) };
    state.to_bits()
}

/// # Safety
///
/// The code that follows expects this state.
#[inline(always)]
pub(crate) unsafe fn set_float_control(state: u64) {
    // SAFETY: as the caller promises. The mask selects every field of binary floating point.
    unsafe { asm!("mtfsf 0xff, {}", in(freg) f64::from_bits(state), options(nostack)) };
}
