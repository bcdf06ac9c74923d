//! What a virtual machine needs of a [`Coroutine`]: recovery from faults.

use crate::{Coroutine, CoroutineState, Extent, FaultHandle, StackOverflow};

impl<In, Yield, Return, S: Extent> Coroutine<In, Yield, Return, S> {
    /// As [`resume`](Self::resume), but an overflow of this coroutine's stack, or of one of its
    /// segments, is an error. The coroutine is then [abandoned](Self::abandon) and finished.
    ///
    /// ```
    /// use fiber_context::Coroutine;
    ///
    /// fn runaway(depth: u64) -> u64 {
    ///     if std::hint::black_box(true) { std::hint::black_box(runaway(depth + 1)) } else { depth }
    /// }
    ///
    /// let mut guest = Coroutine::<(), (), u64>::new(|_, ()| runaway(0));
    /// // SAFETY: the frames hold only integers, and call nothing else.
    /// assert!(unsafe { guest.resume_catching_overflow(()) }.is_err());
    /// assert!(guest.is_finished());
    /// ```
    ///
    /// An overflow of a coroutine that this one resumes still aborts, unless that resume catches it.
    /// So does one during a drop: [abandon](Self::abandon) a guest that may have no room to unwind.
    /// After [`disable_overflow_handler`](crate::stack::disable_overflow_handler) nothing is caught.
    ///
    /// # Errors
    ///
    /// If the coroutine overflows.
    ///
    /// # Panics
    ///
    /// As [`resume`](Self::resume) does.
    ///
    /// # Safety
    ///
    /// Code stops for good at the instruction that overflows. Wherever that can be:
    ///
    /// - The duties of [`abandon`](Self::abandon) are met.
    /// - Nothing that outlives the coroutine is half changed or locked. That rules out allocating,
    ///   printing, panicking, and making or dropping a fiber: do those in
    ///   [`on_resumer_stack`](crate::Yielder::on_resumer_stack), and catch the panic there, or do
    ///   them where [`remaining`](crate::stack::remaining) shows room.
    #[inline]
    #[track_caller]
    pub unsafe fn resume_catching_overflow(
        &mut self,
        input: In,
    ) -> Result<CoroutineState<Yield, Return>, StackOverflow> {
        // SAFETY: as the caller promises.
        unsafe { self.callee().resume_catching_overflow(input) }
    }

    /// What a fault handler of your own needs to recognise this coroutine and to end it.
    ///
    /// From here on, this library's handler does not report an overflow of this coroutine, but passes
    /// it on like any other fault. So yours gets it whichever of the two was installed first.
    ///
    /// ```
    /// # #[cfg(unix)] {
    /// use std::cell::Cell;
    /// use std::ffi::{c_int, c_void};
    /// use fiber_context::{Coroutine, CoroutineState, FaultHandle};
    ///
    /// thread_local!(static GUEST: Cell<Option<FaultHandle<c_int>>> = const { Cell::new(None) });
    ///
    /// extern "C" fn trap(signal: c_int, _: *mut libc::siginfo_t, context: *mut c_void) {
    ///     // SAFETY: only the guest raises this signal, and its frames hold nothing.
    ///     unsafe { GUEST.get().unwrap().return_to_resumer(context, signal) }.unwrap();
    /// }
    ///
    /// // SAFETY: the handler has the type that the flag asks for.
    /// let mut guest = Coroutine::<(), (), c_int>::new(|_, ()| unsafe {
    ///     let mut action: libc::sigaction = std::mem::zeroed();
    ///     (action.sa_sigaction, action.sa_flags) = (trap as *const () as usize, libc::SA_SIGINFO);
    ///     libc::sigaction(libc::SIGILL, &action, std::ptr::null_mut());
    ///     libc::kill(libc::getpid(), libc::SIGILL)
    /// });
    /// GUEST.set(Some(guest.fault_handle()));
    /// assert_eq!(guest.resume(()), CoroutineState::Complete(libc::SIGILL));
    /// # }
    /// ```
    ///
    /// # Panics
    ///
    /// If the coroutine has finished.
    #[track_caller]
    #[doc(alias = "trap_handler")]
    pub fn fault_handle(&self) -> FaultHandle<Return> {
        self.callee().fault_handle()
    }
}
