//! The extent of a scope, which needs a heap.

use std::fmt;
use std::rc::{Rc, Weak};

use super::{Cancel, Extent, Within, sealed};
use crate::scope::{ScopeData, Unfinished};

/// The [`Extent`] of coroutines made by a [`Scope`](crate::Scope).
#[derive(Clone, Copy)]
pub struct Scoped<'scope>(pub(crate) &'scope ScopeData<'scope>);

impl Extent for Scoped<'_> {}
impl<'scope> Within<'scope> for Scoped<'scope> {}

impl fmt::Debug for Scoped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scoped").finish_non_exhaustive()
    }
}

impl sealed::Storage for Scoped<'_> {
    /// On the heap, where the scope finds it even if the handle is forgotten.
    type Stored<T> = Rc<T>;

    #[inline(always)]
    fn get<T>(stored: &Self::Stored<T>) -> &T {
        stored
    }
}

// SAFETY: `scope` does not return or unwind while an `Unfinished` exists.
unsafe impl<'scope> sealed::Register<'scope> for Scoped<'scope> {
    type Token = Unfinished<'scope>;

    #[inline]
    fn register(self) -> Self::Token {
        self.0.register()
    }

    fn store<T: Cancel + 'scope>(self, coroutine: T) -> Self::Stored<T> {
        let stored = Rc::new(coroutine);
        self.cancel_at_end(Rc::<T>::downgrade(&stored));
        stored
    }

    fn cancel_at_end(self, coroutine: Weak<dyn Cancel + 'scope>) {
        self.0.cancel_at_end(coroutine);
    }
}
