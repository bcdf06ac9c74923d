//! The switches of `machine`, each wrapped in the calls that a sanitizer needs. In other builds
//! those compile to nothing.

use std::mem::MaybeUninit;

use crate::allocation::{announce, confirm};
use crate::machine::{self, Context, Departure, Landing, Link, Outcome, Word};

macro_rules! between_fibers {
    ($($sequence:ident),*) => {$(
        /// # Safety
        ///
        /// The caller owns the context that `departure` names, and sends what the code there expects.
        #[inline(always)]
        pub(crate) unsafe fn $sequence(departure: Departure) -> Landing {
            let suspension = announce(&departure);
            // SAFETY: as the caller promises.
            unsafe {
                let landing = machine::$sequence(departure);
                confirm(suspension);
                landing
            }
        }
    )*};
}

between_fibers!(swap, store);

/// Suspends the running code as a dropper, and calls `f` with its context on top of `to`. The code
/// at `to` then goes on with the outcome. Returns false if the dropper was dropped in its turn.
///
/// # Safety
///
/// The caller owns `to`, which expects `()` unless the outcome is `Cancelled`. Whoever continues
/// the dropper sends `()` and no handle.
#[inline(always)]
pub(crate) unsafe fn wait_as_dropper<F>(to: Context, f: F) -> bool
where
    F: FnOnce(Context) -> Outcome + Copy,
{
    /// # Safety
    ///
    /// `data` points to the `message` of a dropper that has just switched here.
    unsafe fn hook<F: FnOnce(Context) -> Outcome>(data: Word, _: *mut u8) -> Outcome {
        // SAFETY: the switch stored the dropper's context in the message.
        let (dropper, f) = unsafe {
            let (dropper, f) = data.assume_init().cast::<(Option<Context>, F)>().read();
            (dropper.unwrap_unchecked(), f)
        };
        f(dropper)
    }

    let mut message = (None::<Context>, f);
    let message = &raw mut message;
    // SAFETY: as the caller promises. The message lives until the dropper is continued.
    unsafe {
        let departure = Departure::new(to, Word::new(message.cast()))
            .with_hook(hook::<F>)
            .with_slot(&raw mut (*message).0);
        store(departure).run_hook(&mut MaybeUninit::<()>::uninit())
    }
}

macro_rules! through_link {
    ($($sequence:ident to $side:ident),*) => {$(
        /// # Safety
        ///
        /// The side that this leads to is the suspended one, and expects `data`.
        #[inline(always)]
        pub(crate) unsafe fn $sequence(link: *const Link, data: [Word; 2]) -> Landing {
            // SAFETY: as the caller promises. No reference lives across the switch, as the link may
            // be gone by the landing.
            unsafe {
                let suspension = announce(&Departure::new((*link).$side(), Word::uninit()));
                let landing = machine::$sequence((*link).departure(data));
                confirm(suspension);
                landing
            }
        }
    )*};
}

through_link!(resume to callee, cancel to callee, suspend to resumer);

/// Suspended code that a stack can end into.
pub(crate) trait Destination: Copy {
    /// Its stack pointer.
    fn context(self) -> Context;

    /// Continues it with the data and the hook of `departure`, and no handle.
    ///
    /// # Safety
    ///
    /// The caller owns it, sends what it expects, and has told the sanitizer.
    unsafe fn exit(self, departure: Departure) -> !;
}

impl Destination for Context {
    #[inline(always)]
    fn context(self) -> Context {
        self
    }

    #[inline(always)]
    unsafe fn exit(self, departure: Departure) -> ! {
        // SAFETY: as the caller promises.
        unsafe { machine::exit(departure) }
    }
}

/// The resumer in a link, while no host call has frames on its stack.
#[derive(Clone, Copy)]
pub(crate) struct Resumer<'a>(&'a Link);

impl<'a> Resumer<'a> {
    /// `None` if the coroutine cannot switch to its resumer now. Otherwise the caller must end into
    /// the result.
    #[inline(always)]
    pub(crate) fn of(link: &'a Link) -> Option<Self> {
        link.prepare_to_suspend().then_some(Self(link))
    }
}

impl Destination for Resumer<'_> {
    #[inline(always)]
    fn context(self) -> Context {
        // SAFETY: `of` saw a resumer.
        unsafe { self.0.resumer() }
    }

    #[inline(always)]
    unsafe fn exit(self, Departure { data, hook, .. }: Departure) -> ! {
        // SAFETY: as the caller promises.
        unsafe { machine::finish(self.0.departure([data, hook])) }
    }
}
