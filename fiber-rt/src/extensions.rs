//! Features that are built on the handles, and that the layers below work without. Each file stands
//! alone, and most add methods to a handle. Bare metal has only host calls.

#[cfg(not(target_os = "none"))]
pub(crate) mod cxx;
#[cfg(not(target_os = "none"))]
pub(crate) mod faults;
#[cfg(not(target_os = "none"))]
pub(crate) mod float;
#[cfg(not(target_os = "none"))]
pub(crate) mod growth;
mod host_calls;
#[cfg(not(target_os = "none"))]
mod live_ranges;
#[cfg(not(target_os = "none"))]
pub(crate) mod scheduling;
