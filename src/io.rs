#![doc = needs_feature!("tokio" or "futures-io")]
//! Async streams as [`Read`] and [`Write`], for code that runs in a
//! [`FiberFuture`](crate::FiberFuture).
//!
//! A call that would block suspends the fiber instead. If the future is dropped meanwhile, the
//! call unwinds. Where it cannot, it fails with [`io::ErrorKind::Other`] and a
//! [`Cancelled`](crate::Cancelled) inside: in a destructor that an unwind is running, such as that of
//! a `BufWriter`, and with `panic = "abort"`.

use std::future::poll_fn;
use std::io::{self, IoSlice, Read, Write};
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::Awaiter;

/// An adapter, with the parts that are the same for both families of traits.
macro_rules! adapter {
    ($(#[$attribute:meta])* $name:ident, $async_write:path, $poll_close:ident) => {
        $(#[$attribute])*
        #[derive(Debug)]
        pub struct $name<'a, S> {
            awaiter: &'a Awaiter<'a>,
            stream: S,
        }

        impl<'a, S> $name<'a, S> {
            /// Wraps `stream`, which may be a `&mut` or a `Pin`.
            pub fn new(awaiter: &'a Awaiter<'a>, stream: S) -> Self {
                Self { awaiter, stream }
            }

            /// The stream.
            pub fn get_ref(&self) -> &S {
                &self.stream
            }

            /// The stream.
            pub fn get_mut(&mut self) -> &mut S {
                &mut self.stream
            }

            /// Unwraps the stream.
            pub fn into_inner(self) -> S {
                self.stream
            }
        }

        impl<S: $async_write + Unpin> $name<'_, S> {
            /// Flushes the stream and ends its writing side.
            ///
            /// # Errors
            ///
            /// Those of the stream.
            pub fn shutdown(&mut self) -> io::Result<()> {
                drive(self.awaiter, &mut self.stream, S::$poll_close)
            }
        }

        impl<S: $async_write + Unpin> Write for $name<'_, S> {
            fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
                drive(self.awaiter, &mut self.stream, |stream, context| stream.poll_write(context, bytes))
            }

            fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
                drive(self.awaiter, &mut self.stream, |stream, context| stream.poll_write_vectored(context, slices))
            }

            fn flush(&mut self) -> io::Result<()> {
                drive(self.awaiter, &mut self.stream, S::poll_flush)
            }
        }
    };
}

#[cfg(feature = "tokio")]
adapter! {
    #[doc = needs_feature!("tokio")]
    /// A tokio stream as [`Read`] and [`Write`].
    ///
    /// ```
    /// use std::io::read_to_string;
    /// use fiber_context::{FiberFuture, io::TokioIo};
    ///
    /// let text = FiberFuture::new(|awaiter| read_to_string(TokioIo::new(awaiter, &b"hello"[..])));
    /// assert_eq!(futures_lite::future::block_on(text).unwrap(), "hello");
    /// ```
    TokioIo, tokio::io::AsyncWrite, poll_shutdown
}

#[cfg(feature = "tokio")]
impl<S: tokio::io::AsyncRead + Unpin> Read for TokioIo<'_, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut buffer = tokio::io::ReadBuf::new(buffer);
        drive(self.awaiter, &mut self.stream, |stream, context| {
            stream.poll_read(context, &mut buffer)
        })?;
        Ok(buffer.filled().len())
    }
}

#[cfg(feature = "futures-io")]
adapter! {
    #[doc = needs_feature!("futures-io")]
    /// A futures-io stream, such as smol's, as [`Read`] and [`Write`].
    ///
    /// ```
    /// use std::io::read_to_string;
    /// use fiber_context::{FiberFuture, io::FuturesIo};
    ///
    /// let text = FiberFuture::new(|awaiter| read_to_string(FuturesIo::new(awaiter, &b"hello"[..])));
    /// assert_eq!(futures_lite::future::block_on(text).unwrap(), "hello");
    /// ```
    FuturesIo, futures_io::AsyncWrite, poll_close
}

#[cfg(feature = "futures-io")]
impl<S: futures_io::AsyncRead + Unpin> Read for FuturesIo<'_, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        drive(self.awaiter, &mut self.stream, |stream, context| stream.poll_read(context, buffer))
    }
}

fn drive<S: Unpin, T>(
    awaiter: &Awaiter<'_>,
    stream: &mut S,
    mut poll: impl FnMut(Pin<&mut S>, &mut Context<'_>) -> Poll<io::Result<T>>,
) -> io::Result<T> {
    match awaiter.try_wait(poll_fn(|context| poll(Pin::new(stream), context))) {
        Ok(result) => result,
        Err(cancelled) if cfg!(panic = "abort") || cancelled.is_in_destructor() => {
            Err(io::Error::other(cancelled))
        }
        Err(cancelled) => cancelled.unwind(),
    }
}
