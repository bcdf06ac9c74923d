//! Sockets with the methods of [`std::net`], which block a task and not its thread.
//!
//! ```
//! use std::io::{self, Read, Write};
//! use fiber_tasks::net::{TcpListener, TcpStream};
//!
//! fiber_tasks::run(|| {
//!     let listener = TcpListener::bind("127.0.0.1:0")?;
//!     let address = listener.local_addr()?;
//!     fiber_tasks::spawn(move || listener.accept()?.0.write_all(b"hello"));
//!     let mut greeting = String::new();
//!     TcpStream::connect(address)?.read_to_string(&mut greeting)?;
//!     assert_eq!(greeting, "hello");
//!     io::Result::Ok(())
//! })?;
//! # io::Result::Ok(())
//! ```
//!
//! They are `Send` and `Sync`: any number of tasks, on any threads, may use one at once. Outside a
//! task they block the thread.
//!
//! [`with_deadline`](crate::with_deadline) puts one time limit on all the calls of an exchange.
//!
//! A call that has to wait unwinds if its task is [cancelled](crate#cancellation). Where it cannot,
//! as in a destructor, it fails with an error of kind `Other` that holds
//! [`TaskCancelled`](crate::TaskCancelled).

#[macro_use]
mod methods;

mod address;
mod call;
mod connect;
mod descriptor;
mod evented;
mod mode;
mod tcp;
#[cfg(unix)]
mod thread_wait;
mod udp;
#[cfg(unix)]
mod unix;

pub use address::{ToSocketAddrs, lookup_host};
pub use descriptor::Descriptor;
pub use tcp::{Incoming, TcpListener, TcpStream};
pub use udp::UdpSocket;
#[cfg(unix)]
pub use unix::{UnixDatagram, UnixIncoming, UnixListener, UnixStream};
