//! Windows reports readiness once for each request, so a registration lasts only while tasks wait.

use std::io;
use std::os::windows::io::{AsRawSocket, FromRawSocket, IntoRawSocket};
pub(crate) use std::os::windows::io::{AsSocket as AsHandle, RawSocket as Handle};

use mio::net::TcpStream;
use mio::{Interest, Registry, Token};

pub(crate) fn handle_of(io: &impl AsHandle) -> Handle {
    io.as_socket().as_raw_socket()
}

/// Kernel handles are small multiples of four.
pub(super) fn index(handle: Handle) -> usize {
    handle as usize / 4
}

/// Windows has no `fork`.
pub(super) fn forks() -> usize {
    0
}

pub(super) struct Registration {
    /// The socket, not owned. mio registers only its own types, and this one works for any kind of
    /// socket.
    view: Option<TcpStream>,
    registered: bool,
}

impl Registration {
    pub(super) const OUTLASTS_A_WAIT: bool = false;
    pub(super) const CAN_BE_CHECKED: bool = false;

    #[allow(unsafe_code)]
    pub(super) fn new(handle: Handle) -> Self {
        // SAFETY: the view is used only while a waiting task borrows the socket, so the handle is
        // open. `drop` releases the handle without closing it.
        Self { view: Some(unsafe { TcpStream::from_raw_socket(handle) }), registered: false }
    }

    /// Requests one event in the `wanted` directions: reading and writing.
    pub(super) fn ask(
        &mut self,
        registry: &Registry,
        token: Token,
        wanted: [bool; 2],
        _may_be_another_file: bool,
    ) -> io::Result<()> {
        let view = self.view.as_mut().expect("only a drop takes the view");
        let interest = match wanted {
            [true, true] => Interest::READABLE | Interest::WRITABLE,
            [true, false] => Interest::READABLE,
            [false, _] => Interest::WRITABLE,
        };
        if self.registered {
            return registry.reregister(view, token, interest);
        }
        registry.register(view, token, interest).inspect(|()| self.registered = true)
    }

    pub(super) fn unregister(&mut self, registry: &Registry) {
        self.view.iter_mut().for_each(|view| _ = registry.deregister(view));
    }

    pub(super) fn reports_arrivals(&self) -> bool {
        false
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        _ = self.view.take().map(IntoRawSocket::into_raw_socket);
    }
}
