//! The manual: the pages of the repository's `docs/` folder. Start with the [`guide`].
//!
//! These modules hold no code. The pages on tasks describe the crate `fiber-tasks`.

/// Declares a module for each page. Only rustdoc reads the files.
macro_rules! pages {
    ($($(#[$summary:meta])* $name:ident = $path:literal;)*) => {$(
        $(#[$summary])*
        ///
        #[cfg_attr(any(doc, doctest), doc = fiber_macros::manual_page!($path))]
        pub mod $name {}
    )*};
}

pages! {
    /// Which type to use, with examples.
    guide = "docs/guide.md";
    /// Each guarantee, what enforces it, its test, and the limits.
    safety = "docs/safety.md";
    /// Sizes of stacks, growth, allocators and overflow.
    stacks = "docs/stacks.md";
    /// Backtraces, gdb, Valgrind and the sanitizers.
    tools = "docs/tools.md";
    /// The measured figures, with their method and hardware.
    benchmarks = "docs/benchmarks.md";
    /// Moving from corosensei, generator or wasmtime-fiber.
    migrating = "docs/migrating.md";
    /// The operations of the C++ papers, and ours.
    mapping = "docs/mapping.md";
    /// The crates, the saved frame, and what `resume!` expands to.
    architecture = "docs/architecture.md";
    /// `no_std`: memory, interrupts, and what is left out.
    bare_metal = "docs/bare-metal.md";
    /// What is checked on each target, and what a new one must supply.
    porting = "docs/porting.md";
}

// `fiber-tasks` runs the examples of these, as it has the crates that they use.
#[cfg(not(doctest))]
pages! {
    /// Tasks, sockets, timeouts, `select!` and locks.
    tasks = "docs/tasks.md";
    /// Tasks on several threads, fork-join and parallel loops.
    pools = "docs/pools.md";
    /// Writing a network service on tasks.
    services = "docs/services.md";
    /// What a drop, a cancellation, a timeout and a panic do, and which tool to take.
    cancellation = "docs/cancellation.md";
    /// Finding out why a program of tasks hangs or stalls.
    stuck = "docs/stuck.md";
}

/// Runs the examples of the README.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
mod readme {}
