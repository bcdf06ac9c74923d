//! Why no stack could be had.

use std::{error, fmt};

#[cfg(target_os = "none")]
type OsError = std::convert::Infallible;
#[cfg(not(target_os = "none"))]
type OsError = std::io::Error;

/// Why no stack could be had. Its message names the limit that was hit.
///
/// ```
/// use fiber_context::Builder;
/// use fiber_context::stack::StackErrorKind;
///
/// let error = Builder::new().stack_size(usize::MAX).generator::<(), _>(|_| {}).unwrap_err();
/// assert_eq!(error.kind(), StackErrorKind::AddressSpace);
/// ```
#[derive(Debug)]
pub struct StackError {
    kind: StackErrorKind,
    source: Option<OsError>,
}

/// The limit behind a [`StackError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StackErrorKind {
    /// The process has no address range of that size left, or has reached `RLIMIT_AS`.
    AddressSpace,
    /// The process has as many mappings as `vm.max_map_count` allows.
    Mappings,
    /// The system will not commit or lock more memory.
    Memory,
    /// An allocator gave less memory than the stack needs.
    TooSmall,
    /// The thread runs with a hardware shadow stack, which the switch does not maintain.
    ShadowStack,
    /// Another error of the system or of an allocator.
    Other,
}

impl StackError {
    pub(crate) fn new(kind: StackErrorKind) -> Self {
        Self { kind, source: None }
    }

    pub(crate) fn with_source(kind: StackErrorKind, source: OsError) -> Self {
        Self { kind, source: Some(source) }
    }

    /// The limit that was hit.
    pub fn kind(&self) -> StackErrorKind {
        self.kind
    }
}

impl From<StackErrorKind> for StackError {
    fn from(kind: StackErrorKind) -> Self {
        Self::new(kind)
    }
}

#[cfg(not(target_os = "none"))]
impl From<std::io::Error> for StackError {
    fn from(source: OsError) -> Self {
        let kind = match source.kind() {
            std::io::ErrorKind::OutOfMemory => StackErrorKind::Memory,
            _ => StackErrorKind::Other,
        };
        Self::with_source(kind, source)
    }
}

#[cfg(not(target_os = "none"))]
impl From<StackError> for std::io::Error {
    fn from(error: StackError) -> Self {
        use StackErrorKind::{AddressSpace, Mappings, Memory};
        let kind = match error.kind {
            AddressSpace | Mappings | Memory => std::io::ErrorKind::OutOfMemory,
            _ => std::io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

impl fmt::Display for StackError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("cannot make a fiber stack: ")?;
        f.write_str(match self.kind {
            StackErrorKind::AddressSpace => {
                "out of address space; ask for smaller stacks, or raise RLIMIT_AS (`ulimit -v`) if it is set"
            }
            StackErrorKind::Mappings => {
                "out of memory mappings; raise vm.max_map_count, or use Linux 6.13 or later without locked \
                 memory, where guards need no mapping"
            }
            StackErrorKind::Memory if cfg!(target_os = "none") => {
                "out of memory; give some or more to `stack::provide`, or ask for smaller stacks"
            }
            StackErrorKind::Memory => {
                "out of memory; the limit is the system's commit limit, RLIMIT_DATA or RLIMIT_MEMLOCK"
            }
            StackErrorKind::TooSmall => "the allocator's memory is too small for the stack size and the closure",
            StackErrorKind::ShadowStack => {
                "this thread enforces a hardware shadow stack, which fibers do not support; run without it"
            }
            StackErrorKind::Other => "the allocator failed",
        })
    }
}

impl error::Error for StackError {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        self.source.as_ref().map(|source| source as _)
    }
}

/// Turns the error of a fallible constructor into the panic of the plain one.
#[inline(always)]
#[track_caller]
pub fn expect_stack<T>(result: Result<T, StackError>) -> T {
    #[cold]
    #[track_caller]
    fn fail(error: StackError) -> ! {
        match &error.source {
            Some(source) => panic!("{error}: {source}"),
            None => panic!("{error}"),
        }
    }

    match result {
        Ok(made) => made,
        Err(error) => fail(error),
    }
}
