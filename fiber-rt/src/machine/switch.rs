//! What travels in the three registers of a switch.
//!
//! `from` is the sender's context, which becomes the receiver's handle to it. `data` is the value.
//! `hook` is a function for the receiver to call once it has left the `asm!` block. Everything rare
//! is done by a hook, so that the switch itself has no branches and nothing unwinds through it.
//!
//! | `from` | `hook` | The receiver |
//! |---|---|---|
//! | a context | not read | takes the value from `data`: the hot path, with one test |
//! | a link | more data | takes the value from both |
//! | null | null | takes the value from `data`; no handle comes with it |
//! | null | a function | calls it with `data`, for a handle and a value, or word that it must end |

use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};

use super::cold_path;

/// The stack pointer of suspended code, whose frame lies just below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub(crate) struct Context(pub(crate) NonNull<u8>);

impl Context {
    /// An address that belongs to this context's stack. The stack pointer itself may not: it can
    /// be the first byte of a local array that serves as another stack.
    pub(crate) fn address(self) -> usize {
        self.0.addr().get() - 1
    }
}

/// A register's worth of anything, padding and provenance included.
pub(crate) type Word = MaybeUninit<*mut u8>;

pub(crate) const fn fits_a_word<T>() -> bool {
    size_of::<T>() <= size_of::<Word>() && align_of::<T>() <= align_of::<Word>()
}

/// The value itself if it is small, or else its address.
#[inline(always)]
pub(crate) fn pack<T>(value: &mut MaybeUninit<T>) -> Word {
    if const { fits_a_word::<T>() } {
        let mut word = Word::uninit();
        // SAFETY: `T` is no larger and no more aligned than the word.
        unsafe { ptr::copy_nonoverlapping(value.as_ptr(), word.as_mut_ptr().cast(), 1) };
        word
    } else {
        Word::new(value.as_mut_ptr().cast())
    }
}

/// Takes ownership of a packed value.
///
/// # Safety
///
/// `word` comes from [`pack`] of an initialised `T`, which is still in place and is taken once.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) unsafe fn unpack<T>(word: Word) -> T {
    // SAFETY: `pack` chose between the same two forms, and the caller vouches for the value.
    unsafe {
        let place = if const { fits_a_word::<T>() } {
            word.as_ptr().cast()
        } else {
            word.assume_init().cast::<T>().cast_const()
        };
        place.read()
    }
}

/// As [`pack`], with room for two words. A switch through a link has `hook` to spare.
#[inline(always)]
pub(crate) fn pack_wide<T>(value: &mut MaybeUninit<T>) -> [Word; 2] {
    let mut words = [Word::uninit(); 2];
    if const { size_of::<T>() <= size_of::<[Word; 2]>() } {
        let (source, target) = (value.as_ptr().cast::<u8>(), words.as_mut_ptr().cast());
        // SAFETY: `T` is no larger than the words.
        unsafe { ptr::copy_nonoverlapping(source, target, size_of::<T>()) };
    } else {
        words[0] = pack(value);
    }
    words
}

/// Takes ownership of a value from [`pack_wide`].
///
/// # Safety
///
/// As for [`unpack`].
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) unsafe fn unpack_wide<T>(words: [Word; 2]) -> T {
    // SAFETY: `pack_wide` chose between the same two forms, and the caller vouches for the value.
    unsafe {
        if const { size_of::<T>() <= size_of::<[Word; 2]>() } {
            words.as_ptr().cast::<T>().read_unaligned()
        } else {
            unpack(words[0])
        }
    }
}

/// Runs on the target's stack. Gets `data`, and a place for the value that the target expects.
pub(crate) type Hook = unsafe fn(Word, *mut u8) -> Outcome;

/// What a [`Hook`] tells the code that it ran on top of.
#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    /// The value is written. This is the handle that goes with it.
    Resumed(Option<Context>),
    /// There is no value: the target must end.
    Cancelled,
}

/// The inputs of a switch. Each sequence reads only those that it needs.
#[derive(Debug)]
#[allow(missing_docs)]
pub struct Departure {
    pub to: *mut u8,
    pub data: Word,
    pub from: *mut u8,
    pub hook: Word,
    pub slot: *mut *mut u8,
}

impl Departure {
    #[inline(always)]
    pub(crate) fn new(to: Context, data: Word) -> Self {
        Self {
            to: to.0.as_ptr(),
            data,
            from: ptr::null_mut(),
            hook: Word::zeroed(),
            slot: ptr::null_mut(),
        }
    }

    #[inline(always)]
    pub(crate) fn with_hook(self, hook: Hook) -> Self {
        Self { hook: Word::new(hook as *mut u8), ..self }
    }

    #[inline(always)]
    pub(crate) fn with_slot(self, slot: *mut Option<Context>) -> Self {
        Self { slot: slot.cast(), ..self }
    }
}

/// The outputs of a switch.
#[derive(Debug)]
pub struct Landing {
    pub(crate) from: Option<Context>,
    pub(crate) data: Word,
    hook: Word,
}

impl Landing {
    /// Completes a switch.
    ///
    /// # Safety
    ///
    /// The arguments are the registers of a switch that has just landed.
    #[inline(always)]
    pub unsafe fn new(from: *mut u8, data: Word, hook: Word) -> Self {
        Self { from: NonNull::new(from).map(Context), data, hook }
    }

    /// Takes ownership of a value from [`pack_wide`].
    ///
    /// # Safety
    ///
    /// As for [`unpack`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) unsafe fn unpack_wide<T>(&self) -> T {
        // SAFETY: as the caller promises.
        unsafe { unpack_wide([self.data, self.hook]) }
    }

    /// Runs the hook, if any, and leaves the handle in `from` and a packed `T` in `data`. Returns
    /// false if the running code must end instead.
    ///
    /// # Safety
    ///
    /// The sender packed a `T`, or sent a hook that writes one. `place` stays put until `data` is
    /// unpacked.
    #[inline(always)]
    pub(crate) unsafe fn run_hook<T>(&mut self, place: &mut MaybeUninit<T>) -> bool {
        if self.from.is_some() {
            return true;
        }
        cold_path();
        // SAFETY: every sequence that sends a null `from` sets `hook`, to null or a `Hook`.
        let Some(hook) = (unsafe { self.hook.as_ptr().cast::<Option<Hook>>().read() }) else {
            return true;
        };
        // SAFETY: the sender made `data` for this hook, and `place` has room for its `T`.
        match unsafe { hook(self.data, place.as_mut_ptr().cast()) } {
            Outcome::Resumed(from) => {
                self.from = from;
                self.data = pack(place);
                true
            }
            Outcome::Cancelled => false,
        }
    }

    /// The value that comes with no handle, or `None` for [`Outcome::Cancelled`].
    ///
    /// # Safety
    ///
    /// As for [`run_hook`](Self::run_hook).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) unsafe fn last_value<T>(mut self) -> Option<T> {
        let mut place = MaybeUninit::<T>::uninit();
        // SAFETY: as the caller promises.
        unsafe { if self.run_hook(&mut place) { Some(unpack(self.data)) } else { None } }
    }
}
