//! Where a thread's own stack lies.

/// All zero if the system does not tell.
#[derive(Clone, Copy, Default)]
pub(crate) struct ThreadStack {
    /// From here to `end`, the system maps nothing else.
    pub(crate) start: usize,
    /// The lowest address that frames may use. It lies below `start` only for Linux's first thread,
    /// whose stack may grow into room where the heap or later mappings can come too.
    pub(crate) limit: usize,
    pub(crate) end: usize,
}

impl ThreadStack {
    /// [`contains`](Self::contains) without a system call. False if it would need one.
    #[inline(always)]
    pub(crate) fn surely_contains(self, address: usize) -> bool {
        (self.start..self.end).contains(&address)
    }

    /// Whether the frame at `address` is on this stack.
    #[inline]
    pub(crate) fn contains(self, address: usize) -> bool {
        // The kernel keeps a hole between a stack that grows and the mapping below it.
        #[cfg(unix)]
        if (self.limit..self.start).contains(&address) {
            return super::unix::has_no_hole(address..self.end);
        }
        self.surely_contains(address)
    }
}
