//! Sets and restores a descriptor's non-blocking mode. The mode belongs to the open file, and so is
//! shared with duplicates of the descriptor and with other processes.

#[cfg(unix)]
pub(super) use unix::{NonBlocking, set_blocking};
#[cfg(windows)]
pub(super) use windows::{NonBlocking, set_blocking};

#[cfg(unix)]
#[allow(unsafe_code)]
mod unix {
    use std::io;
    use std::mem::MaybeUninit;
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::sync::{Mutex, PoisonError};

    use crate::blocking::readiness::{AsHandle, Handle, handle_of};

    /// Counts how often any file was put back into blocking mode. When it changes, each wrapper
    /// sets its own mode again, as it may share that file.
    static RESTORATIONS: AtomicUsize = AtomicUsize::new(0);

    /// A descriptor's number, with the device and inode that it referred to.
    type File = (Handle, libc::dev_t, libc::ino_t);

    /// Keeps a file non-blocking, and when it is dropped restores what it has changed.
    ///
    /// It neither borrows nor duplicates the descriptor, so the file is closed as soon as its owner
    /// closes it.
    pub(in crate::net) struct NonBlocking {
        /// The file that this has made non-blocking. `None` if it already was.
        changed: Mutex<Option<File>>,
        /// The value of [`RESTORATIONS`] when this last set the mode.
        restorations: AtomicUsize,
    }

    impl NonBlocking {
        pub(in crate::net) fn new(io: &impl AsHandle) -> io::Result<Self> {
            let mode = Self { changed: Mutex::new(None), restorations: AtomicUsize::new(0) };
            mode.set(io).map(|()| mode)
        }

        pub(in crate::net) fn set(&self, io: &impl AsHandle) -> io::Result<()> {
            self.restorations.store(RESTORATIONS.load(SeqCst), SeqCst);
            let handle = handle_of(io);
            if change(handle, true)? {
                *self.changed.lock().unwrap_or_else(PoisonError::into_inner) = identify(handle);
            }
            Ok(())
        }

        /// Sets the mode again if another wrapper, perhaps of the same file, has restored blocking
        /// mode since.
        #[inline]
        pub(in crate::net) fn renew(&self, io: &impl AsHandle) -> io::Result<()> {
            let is_current = self.restorations.load(SeqCst) == RESTORATIONS.load(SeqCst);
            if is_current { Ok(()) } else { self.set(io) }
        }
    }

    impl Drop for NonBlocking {
        fn drop(&mut self) {
            let changed = self.changed.get_mut().unwrap_or_else(PoisonError::into_inner);
            // A borrowed descriptor may have been closed by now, and its number reused for another
            // file.
            if let Some(file) = changed.filter(|&file| identify(file.0) == Some(file)) {
                _ = restore(file.0);
            }
        }
    }

    pub(in crate::net) fn set_blocking(io: &impl AsHandle) -> io::Result<()> {
        restore(handle_of(io))
    }

    fn restore(handle: Handle) -> io::Result<()> {
        change(handle, false).map(|_| _ = RESTORATIONS.fetch_add(1, SeqCst))
    }

    /// Sets the mode, and returns whether that has changed it.
    fn change(handle: Handle, nonblocking: bool) -> io::Result<bool> {
        // SAFETY: `F_GETFL` and `F_SETFL` take no pointer, and neither opens nor closes a
        // descriptor.
        let control =
            |command, flags: libc::c_int| match unsafe { libc::fcntl(handle, command, flags) } {
                -1 => Err(io::Error::last_os_error()),
                result => Ok(result),
            };
        let flags = control(libc::F_GETFL, 0)?;
        let differs = (flags & libc::O_NONBLOCK != 0) != nonblocking;
        if differs {
            control(libc::F_SETFL, flags ^ libc::O_NONBLOCK)?;
        }
        Ok(differs)
    }

    fn identify(handle: Handle) -> Option<File> {
        let mut status = MaybeUninit::<libc::stat>::uninit();
        // SAFETY: the pointer is valid for writing a `stat`, and `fstat` has filled it if it
        // returns zero.
        let status = unsafe {
            (libc::fstat(handle, status.as_mut_ptr()) == 0).then(|| status.assume_init())
        };
        status.map(|status| (handle, status.st_dev as libc::dev_t, status.st_ino as libc::ino_t))
    }
}

#[cfg(windows)]
mod windows {
    use std::io;

    use crate::blocking::readiness::AsHandle;

    /// Windows cannot report a socket's mode, so this restores nothing.
    pub(in crate::net) struct NonBlocking;

    impl NonBlocking {
        pub(in crate::net) fn new(io: &impl AsHandle) -> io::Result<Self> {
            change(io, true).map(|()| Self)
        }

        pub(in crate::net) fn set(&self, io: &impl AsHandle) -> io::Result<()> {
            change(io, true)
        }

        pub(in crate::net) fn renew(&self, _: &impl AsHandle) -> io::Result<()> {
            Ok(())
        }
    }

    pub(in crate::net) fn set_blocking(io: &impl AsHandle) -> io::Result<()> {
        change(io, false)
    }

    /// Sets the mode through a duplicate of the socket, which shares it.
    fn change(io: &impl AsHandle, nonblocking: bool) -> io::Result<()> {
        std::net::TcpStream::from(io.as_socket().try_clone_to_owned()?).set_nonblocking(nonblocking)
    }
}
