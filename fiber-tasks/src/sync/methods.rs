//! Macros for the methods that the types of `sync` and `shared` have in common.
//!
//! Each type implements one private `_until` method for each way to block, which takes an optional
//! deadline. These macros build the public methods on those. So a method that is added here appears
//! in both modules.

/// The methods that `Sender` and `Receiver` both have.
macro_rules! channel_end_methods {
    () => {
        /// Closes the channel. Blocked senders get their values back; buffered ones can still be
        /// received.
        pub fn close(&self) {
            self.0.close();
        }

        /// Whether the channel is closed.
        pub fn is_closed(&self) -> bool {
            self.0.is_closed()
        }

        /// How many values are in the buffer.
        pub fn len(&self) -> usize {
            self.0.len()
        }

        /// Whether the buffer is empty.
        pub fn is_empty(&self) -> bool {
            self.len() == 0
        }

        /// How many values the buffer holds at most, or `None` if it is unbounded.
        pub fn capacity(&self) -> Option<usize> {
            Some(self.0.capacity()).filter(|&capacity| capacity < usize::MAX)
        }
    };
}

/// The blocking methods of `Sender` and `Receiver`, and `Iter`. Each end is a tuple struct around a
/// pointer to a `Channel`.
macro_rules! channel_methods {
    () => {
        impl<T> Sender<T> {
            /// Blocks until a receiver or the buffer has taken `value`.
            ///
            /// # Errors
            ///
            /// If the channel is closed first.
            #[inline(always)]
            #[track_caller]
            pub fn send(&self, value: T) -> Result<(), SendError<T>> {
                self.send_until(value, None)
            }

            /// As [`send`](Self::send), for at most `timeout`.
            ///
            /// # Errors
            ///
            /// If the channel is closed or `timeout` passes first.
            #[track_caller]
            pub fn send_timeout(
                &self,
                value: T,
                timeout: std::time::Duration,
            ) -> Result<(), SendError<T>> {
                self.send_until(value, crate::blocking::deadline_after(timeout))
            }

            /// As [`send`](Self::send), at most until `deadline`.
            ///
            /// # Errors
            ///
            /// If the channel is closed or `deadline` passes first.
            #[track_caller]
            pub fn send_deadline(&self, value: T, deadline: Instant) -> Result<(), SendError<T>> {
                self.send_until(value, Some(deadline))
            }

            channel_end_methods!();
        }

        impl<T> Receiver<T> {
            /// Blocks until there is a value.
            ///
            /// # Errors
            ///
            /// If the channel is closed and drained.
            #[inline(always)]
            #[track_caller]
            pub fn recv(&self) -> Result<T, RecvError> {
                self.recv_until(None)
            }

            /// As [`recv`](Self::recv), for at most `timeout`.
            ///
            /// # Errors
            ///
            /// If the channel is closed and drained, or `timeout` passes first.
            #[track_caller]
            pub fn recv_timeout(&self, timeout: std::time::Duration) -> Result<T, RecvError> {
                self.recv_until(crate::blocking::deadline_after(timeout))
            }

            /// As [`recv`](Self::recv), at most until `deadline`.
            ///
            /// # Errors
            ///
            /// If the channel is closed and drained, or `deadline` passes first.
            #[track_caller]
            pub fn recv_deadline(&self, deadline: Instant) -> Result<T, RecvError> {
                self.recv_until(Some(deadline))
            }

            /// Receives until the channel is closed and drained.
            pub fn iter(&self) -> Iter<T> {
                self.clone().into_iter()
            }

            /// Receives the values that are available now, without blocking.
            pub fn try_iter(&self) -> impl Iterator<Item = T> {
                std::iter::from_fn(|| self.try_recv().ok())
            }

            channel_end_methods!();
        }

        /// An iterator that receives until its channel is closed and drained. It counts as a
        /// receiver, and so keeps the channel open.
        pub struct Iter<T>(Receiver<T>);

        impl<T> Iterator for Iter<T> {
            type Item = T;

            #[inline(always)]
            fn next(&mut self) -> Option<T> {
                self.0.recv().ok()
            }
        }

        impl<T> IntoIterator for Receiver<T> {
            type Item = T;
            type IntoIter = Iter<T>;

            fn into_iter(self) -> Iter<T> {
                Iter(self)
            }
        }

        impl<T> IntoIterator for &Receiver<T> {
            type Item = T;
            type IntoIter = Iter<T>;

            fn into_iter(self) -> Iter<T> {
                self.iter()
            }
        }

        impl<T> fmt::Debug for Channel<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct("Channel")
                    .field("capacity", &self.capacity())
                    .field("closed", &self.is_closed())
                    .finish()
            }
        }

        debug_for_any_value!(Sender, Receiver, Iter);
    };
}

/// `into_inner`, `get_mut`, `Default` and `From` for a lock that keeps its data in a cell named
/// `value`.
macro_rules! lock_value_methods {
    ($lock:ident) => {
        impl<T> $lock<T> {
            /// Unwraps the value.
            pub fn into_inner(self) -> T {
                self.value.into_inner()
            }
        }

        impl<T: ?Sized> $lock<T> {
            /// Borrows the value without locking, as `&mut self` already excludes other users.
            pub fn get_mut(&mut self) -> &mut T {
                self.value.get_mut()
            }
        }

        impl<T: Default> Default for $lock<T> {
            fn default() -> Self {
                Self::new(T::default())
            }
        }

        impl<T> From<T> for $lock<T> {
            fn from(value: T) -> Self {
                Self::new(value)
            }
        }
    };
}

/// The public methods of `Mutex`, built on its `lock_until`.
macro_rules! mutex_methods {
    () => {
        impl<T: ?Sized> Mutex<T> {
            /// Blocks until the lock is free, and takes it.
            #[track_caller]
            pub fn lock(&self) -> MutexGuard<'_, T> {
                self.lock_until(None).expect("there is no deadline")
            }

            /// As [`lock`](Self::lock), for at most `timeout`.
            ///
            /// # Errors
            ///
            /// If `timeout` passes first.
            #[track_caller]
            pub fn lock_timeout(
                &self,
                timeout: std::time::Duration,
            ) -> Result<MutexGuard<'_, T>, crate::TimedOut> {
                self.lock_until(crate::blocking::deadline_after(timeout))
            }
        }

        lock_value_methods!(Mutex);
    };
}

/// The public methods of `RwLock`, built on its `read_until` and `write_until`.
macro_rules! rwlock_methods {
    () => {
        impl<T: ?Sized> RwLock<T> {
            /// Blocks until the lock can be shared, and takes it for reading.
            #[track_caller]
            pub fn read(&self) -> RwLockReadGuard<'_, T> {
                self.read_until(None).expect("there is no deadline")
            }

            /// As [`read`](Self::read), for at most `timeout`.
            ///
            /// # Errors
            ///
            /// If `timeout` passes first.
            #[track_caller]
            pub fn read_timeout(
                &self,
                timeout: std::time::Duration,
            ) -> Result<RwLockReadGuard<'_, T>, crate::TimedOut> {
                self.read_until(crate::blocking::deadline_after(timeout))
            }

            /// Blocks until the lock is free, and takes it for writing.
            #[track_caller]
            pub fn write(&self) -> RwLockWriteGuard<'_, T> {
                self.write_until(None).expect("there is no deadline")
            }

            /// As [`write`](Self::write), for at most `timeout`.
            ///
            /// # Errors
            ///
            /// If `timeout` passes first.
            #[track_caller]
            pub fn write_timeout(
                &self,
                timeout: std::time::Duration,
            ) -> Result<RwLockWriteGuard<'_, T>, crate::TimedOut> {
                self.write_until(crate::blocking::deadline_after(timeout))
            }
        }

        lock_value_methods!(RwLock);
    };
}

/// The public methods of `Semaphore`, built on its `acquire_until`, and the type `Permit`.
macro_rules! semaphore_methods {
    () => {
        impl Semaphore {
            /// Blocks until a permit is free, and takes it.
            #[track_caller]
            pub fn acquire(&self) -> Permit {
                self.acquire_until(None).expect("there is no deadline")
            }

            /// As [`acquire`](Self::acquire), for at most `timeout`.
            ///
            /// # Errors
            ///
            /// If `timeout` passes first.
            #[track_caller]
            pub fn acquire_timeout(
                &self,
                timeout: std::time::Duration,
            ) -> Result<Permit, crate::TimedOut> {
                self.acquire_until(crate::blocking::deadline_after(timeout))
            }
        }

        /// A permit of a [`Semaphore`]. Dropping it gives it back.
        #[derive(Debug)]
        #[must_use = "the permit goes back at once if it is not kept"]
        pub struct Permit(Option<Semaphore>);

        impl Permit {
            /// Uses the permit up, so that the semaphore has one fewer.
            pub fn forget(mut self) {
                self.0 = None;
            }
        }

        impl Drop for Permit {
            fn drop(&mut self) {
                if let Some(semaphore) = &self.0 {
                    semaphore.add_permits(1);
                }
            }
        }
    };
}

/// The public methods of `Condvar`, built on its `wait_until`.
macro_rules! condvar_methods {
    () => {
        impl Condvar {
            /// Unlocks, blocks until notified, and locks again. Another task may have had the lock in
            /// between, so check the condition afterwards.
            #[track_caller]
            pub fn wait<'a, T: ?Sized>(&self, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
                self.wait_until(guard, None).0
            }

            /// Waits for as long as `condition` holds.
            #[track_caller]
            pub fn wait_while<'a, T: ?Sized>(
                &self,
                mut guard: MutexGuard<'a, T>,
                mut condition: impl FnMut(&mut T) -> bool,
            ) -> MutexGuard<'a, T> {
                while condition(&mut guard) {
                    guard = self.wait(guard);
                }
                guard
            }

            /// As [`wait`](Self::wait), for at most `timeout`. It locks again in either case.
            #[track_caller]
            pub fn wait_timeout<'a, T: ?Sized>(
                &self,
                guard: MutexGuard<'a, T>,
                timeout: std::time::Duration,
            ) -> (MutexGuard<'a, T>, Result<(), crate::TimedOut>) {
                self.wait_until(guard, crate::blocking::deadline_after(timeout))
            }

            /// As [`wait_while`](Self::wait_while), for at most `timeout` in all. The error says that
            /// `condition` still holds.
            #[track_caller]
            pub fn wait_timeout_while<'a, T: ?Sized>(
                &self,
                mut guard: MutexGuard<'a, T>,
                timeout: std::time::Duration,
                mut condition: impl FnMut(&mut T) -> bool,
            ) -> (MutexGuard<'a, T>, Result<(), crate::TimedOut>) {
                let deadline = crate::blocking::deadline_after(timeout);
                while condition(&mut guard) {
                    if crate::scheduler::has_passed(deadline) {
                        return (guard, Err(crate::TimedOut));
                    }
                    guard = self.wait_until(guard, deadline).0;
                }
                (guard, Ok(()))
            }
        }

        impl Default for Condvar {
            fn default() -> Self {
                Self::new()
            }
        }
    };
}

/// `derive(Debug)` for the ends of channels, without its bound on the values.
macro_rules! debug_for_any_value {
    ($($end:ident),*) => {$(
        impl<T> std::fmt::Debug for $end<T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($end)).field(&self.0).finish()
            }
        }
    )*};
}

/// `Debug` and `Display` for guards.
macro_rules! impl_fmt {
    ($($guard:ident),*) => {$(
        impl<T: ?Sized + std::fmt::Debug> std::fmt::Debug for $guard<'_, T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                T::fmt(self, f)
            }
        }

        impl<T: ?Sized + std::fmt::Display> std::fmt::Display for $guard<'_, T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                T::fmt(self, f)
            }
        }
    )*};
}
