//! Macros for the methods that the socket types have in common. Each type is a tuple struct around
//! an `Arc<Evented<_>>`.

/// Filters the error from setting a valid timeout. Apple's systems give `InvalidInput` if the
/// connection is closed in both directions. That can be ignored, as no call on such a socket can
/// wait.
pub(super) fn unless_closed(error: std::io::Error) -> std::io::Result<()> {
    let is_closed =
        cfg!(target_vendor = "apple") && error.kind() == std::io::ErrorKind::InvalidInput;
    if is_closed { Ok(()) } else { Err(error) }
}

/// The documentation of a method that behaves like std's: a link to that.
macro_rules! as_in {
    ($std:ty, $method:ident) => {
        concat!("As [`", stringify!($std), "::", stringify!($method), "`].")
    };
}

/// Methods that never block.
macro_rules! forward {
    ($std:ty: $(fn $method:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        #[doc = as_in!($std, $method)]
        pub fn $method(&self, $($argument: $type),*) -> io::Result<$result> {
            self.0.io.$method($($argument),*)
        }
    )*};
}

/// Methods that wait for readiness.
macro_rules! block {
    ($std:ty: $($direction:ident fn $method:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        #[doc = as_in!($std, $method)]
        pub fn $method(&self, $($argument: $type),*) -> io::Result<$result> {
            self.0.call(Reason::$direction, |io| io.$method($($argument),*))
        }
    )*};
}

/// The branch of `select!` that fills a buffer through `$call`.
macro_rules! branch {
    ($name:ident, $call:expr, $result:ty) => {
        #[doc(hidden)]
        pub fn $name(
            &self,
            buffer: &mut [u8],
            result: &mut Option<io::Result<$result>>,
        ) -> impl Branch {
            let attempt = move || $call(&mut &self.0.io, buffer);
            Call::new((attempt, Some(self.0.socket_id())), Reason::Read, result)
        }
    };
}

/// The timeout methods, and the conversions from and to std, which carry the timeouts over.
macro_rules! timeouts {
    ($std:ty) => {
        timeouts!($std, Read, read_timeout, set_read_timeout);
        timeouts!($std, Write, write_timeout, set_write_timeout);

        /// Converts a socket of std, and keeps its timeouts.
        pub fn from_std(socket: $std) -> io::Result<Self> {
            let timeouts = (socket.read_timeout()?, socket.write_timeout()?);
            socket.set_nonblocking(true)?;
            let socket = Self::new(socket);
            socket.set_read_timeout(timeouts.0)?;
            socket.set_write_timeout(timeouts.1)?;
            Ok(socket)
        }

        /// Converts this into a socket of std, which blocks threads, and keeps its timeouts. Fails
        /// if it has clones.
        pub fn into_std(self) -> io::Result<$std> {
            let timeouts = (self.read_timeout()?, self.write_timeout()?);
            let socket = self.unwrap()?;
            // Set only the timeouts that differ. macOS refuses to set an option once the peer has
            // closed, and failing here would lose unread input.
            if socket.read_timeout()? != timeouts.0 {
                socket.set_read_timeout(timeouts.0).or_else(super::methods::unless_closed)?;
            }
            if socket.write_timeout()? != timeouts.1 {
                socket.set_write_timeout(timeouts.1).or_else(super::methods::unless_closed)?;
            }
            Ok(socket)
        }
    };
    ($std:ty, $direction:ident, $get:ident, $set:ident) => {
        #[doc = as_in!($std, $get)]
        pub fn $get(&self) -> io::Result<Option<std::time::Duration>> {
            Ok(self.0.settings.timeout(Reason::$direction))
        }

        #[doc = as_in!($std, $set)]
        /// The error is std's too: `WouldBlock` on Unix, and `TimedOut` on Windows.
        pub fn $set(&self, timeout: Option<std::time::Duration>) -> io::Result<()> {
            self.0.settings.set_timeout(Reason::$direction, timeout)
        }
    };
}

/// The methods of a listener. It wraps mio's type, which can accept a socket and make it
/// non-blocking in one system call.
macro_rules! listener {
    ($std:ty, $mio:ty, $stream:ty) => {
        #[doc = as_in!($std, accept)]
        /// While the process is out of descriptors it sleeps and tries again, and does not fail.
        pub fn accept(&self) -> io::Result<($stream, SocketAddr)> {
            self.0.call(Reason::Accept, Self::try_accept)
        }

        fn try_accept(listener: &$mio) -> io::Result<($stream, SocketAddr)> {
            listener.accept().map(|(stream, peer)| (<$stream>::new(stream.into()), peer))
        }

        #[doc(hidden)]
        pub fn __accept(
            &self,
            result: &mut Option<io::Result<($stream, SocketAddr)>>,
        ) -> impl Branch {
            let attempt = || Self::try_accept(&self.0.io);
            Call::new((attempt, Some(self.0.socket_id())), Reason::Accept, result)
        }

        /// Converts a listener of std.
        pub fn from_std(listener: $std) -> io::Result<Self> {
            listener.set_nonblocking(true)?;
            Ok(Self::new(<$mio>::from_std(listener)))
        }

        /// Converts this into a listener of std, which blocks threads. Fails if it has clones.
        pub fn into_std(self) -> io::Result<$std> {
            self.unwrap()
        }
    };
}

/// The methods and traits of every socket type. `$std` is its counterpart in std, and `$inner` the
/// type that it wraps.
macro_rules! socket {
    ($name:ident, $std:ty, $inner:ty) => {
        impl $name {
            fn new(nonblocking: $inner) -> Self {
                Self(Arc::new(Evented::new(nonblocking)))
            }

            fn unwrap(self) -> io::Result<$std> {
                let shared = || io::Error::new(io::ErrorKind::InvalidInput, "the socket has clones");
                let evented = Arc::into_inner(self.0).ok_or_else(shared)?;
                let socket = <$std>::from(evented.io);
                socket.set_nonblocking(evented.settings.nonblocking.into_inner())?;
                Ok(socket)
            }

            /// Another handle to the same socket. It uses no new descriptor, and never fails.
            pub fn try_clone(&self) -> io::Result<Self> {
                Ok(Self(Arc::clone(&self.0)))
            }

            #[doc = as_in!($std, set_nonblocking)]
            pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
                self.0.settings.nonblocking.store(nonblocking, std::sync::atomic::Ordering::Relaxed);
                Ok(())
            }

            forward! { $std: fn take_error() -> Option<io::Error>; }
        }

        impl TryFrom<$std> for $name {
            type Error = io::Error;

            fn try_from(socket: $std) -> io::Result<Self> {
                Self::from_std(socket)
            }
        }

        #[cfg(unix)]
        socket!(@owned $name, $std, std::os::fd::OwnedFd, as_fd);
        #[cfg(windows)]
        socket!(@owned $name, $std, std::os::windows::io::OwnedSocket, as_socket);

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.io.fmt(f)
            }
        }

        #[cfg(unix)]
        socket!(@handles $name, fd, AsFd, as_fd, BorrowedFd, AsRawFd, as_raw_fd, RawFd);
        #[cfg(windows)]
        socket!(@handles $name, windows::io, AsSocket, as_socket, BorrowedSocket, AsRawSocket, as_raw_socket, RawSocket);
    };
    (@owned $name:ident, $std:ty, $owned:ty, $as_borrowed:ident) => {
        /// As `from_std`.
        ///
        /// # Panics
        ///
        /// If the descriptor is not a socket.
        impl From<$owned> for $name {
            #[track_caller]
            fn from(owned: $owned) -> Self {
                Self::from_std(owned.into()).expect("the descriptor is no socket")
            }
        }

        /// The descriptor is in the mode that `set_nonblocking` has chosen. If the socket has
        /// clones, the descriptor is a duplicate, and stays non-blocking because they share that
        /// mode.
        ///
        /// # Panics
        ///
        /// If the descriptor cannot be duplicated.
        impl From<$name> for $owned {
            #[track_caller]
            fn from(mut socket: $name) -> Self {
                #[cfg(unix)]
                use std::os::fd::AsFd;
                #[cfg(windows)]
                use std::os::windows::io::AsSocket;
                match Arc::get_mut(&mut socket.0) {
                    Some(_) => socket.into_std().map(Self::from),
                    None => socket.$as_borrowed().try_clone_to_owned(),
                }
                .expect("the socket could not give up its descriptor")
            }
        }
    };
    (@handles $name:ident, $($os:ident)::+, $borrow_trait:ident, $as_borrowed:ident, $borrowed:ident, $raw_trait:ident, $as_raw:ident, $raw:ident) => {
        impl std::os::$($os)::+::$borrow_trait for $name {
            fn $as_borrowed(&self) -> std::os::$($os)::+::$borrowed<'_> {
                self.0.io.$as_borrowed()
            }
        }

        impl std::os::$($os)::+::$raw_trait for $name {
            fn $as_raw(&self) -> std::os::$($os)::+::$raw {
                self.0.io.$as_raw()
            }
        }
    };
}

/// `Read` and `Write` for a stream, which must have a method `read_into(capacity, attempt)`.
macro_rules! stream {
    ($($stream:ty),*) => {$(
        impl io::Read for $stream {
            #[inline]
            fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
                self.read_into(buffer.len(), |mut io| io.read(buffer))
            }

            fn read_vectored(&mut self, buffers: &mut [io::IoSliceMut<'_>]) -> io::Result<usize> {
                // The system may use fewer buffers than it is given. So only a read that does not
                // fill the first is known to be short.
                let capacity = buffers.first().map_or(0, |first| first.len());
                self.read_into(capacity, |mut io| io.read_vectored(buffers))
            }
        }

        impl io::Write for $stream {
            #[inline]
            fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
                self.0.call(Reason::Write, |mut io| io.write(buffer))
            }

            fn write_vectored(&mut self, buffers: &[io::IoSlice<'_>]) -> io::Result<usize> {
                self.0.call(Reason::Write, |mut io| io.write_vectored(buffers))
            }

            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }
    )*};
}

macro_rules! incoming {
    ($name:ident, $listener:ident, $stream:ident) => {
        #[doc = concat!("The connections of a [`", stringify!($listener), "`], without end.")]
        #[derive(Debug)]
        #[must_use = "iterators are lazy"]
        pub struct $name<'a>(&'a $listener);

        impl $listener {
            /// Calls [`accept`](Self::accept) again and again.
            pub fn incoming(&self) -> $name<'_> {
                $name(self)
            }
        }

        impl Iterator for $name<'_> {
            type Item = io::Result<$stream>;

            fn next(&mut self) -> Option<Self::Item> {
                Some(self.0.accept().map(|(stream, _)| stream))
            }
        }
    };
}
