//! The contenders in `cpp/`.

use crate::Run;

macro_rules! contenders {
    ($(#[$condition:meta] $workload:expr, $name:literal, $function:ident;)*) => {
        /// Workload, name and code.
        pub(crate) const CONTENDERS: &[(&str, &str, Run)] = &[$(
            #[$condition]
            ($workload, $name, |rounds| {
                unsafe extern "C" {
                    fn $function(rounds: u64) -> u64;
                }
                // SAFETY: the function has this signature, and the benchmarks run one at a time.
                std::time::Duration::from_nanos(unsafe { $function(rounds) })
            }),
        )*];
    };
}

contenders! {
    #[cfg(feature = "boost")] crate::switching::PING_PONG, "Boost.Context", boost_ping_pong;
    #[cfg(target_os = "linux")] crate::switching::PING_PONG, "ucontext", ucontext_ping_pong;
    #[cfg(feature = "boost")] crate::lifecycle::CREATE, "Boost.Context, reused stack", boost_create_reused;
    #[cfg(feature = "boost")] crate::lifecycle::CREATE, "Boost.Context, guarded", boost_create_guarded;
    #[cfg(feature = "boost")] crate::lifecycle::DROP, "Boost.Context, reused stack", boost_drop_suspended;
    #[cfg(feature = "boost")] crate::tasks::YIELD, "Boost.Fiber", boost_yield;
    #[cfg(feature = "boost")] crate::tasks::SPAWN, "Boost.Fiber", boost_spawn_and_join;
    #[cfg(feature = "boost")] crate::tasks::MESSAGE, "Boost.Fiber, unbuffered", boost_unbuffered_channel;
    #[cfg(feature = "boost")] crate::tasks::MESSAGE, "Boost.Fiber, one slot", boost_buffered_channel;
}
