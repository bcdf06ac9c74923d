//! The HTTP example as a child process, on loopback. Linux only.
//!
//! Without a number among the arguments, `wrk` loads it and hyper in turn. With one, it is soaked for
//! so many seconds.

#[cfg(target_os = "linux")]
#[path = "../fiber-tasks/examples/http_server.rs"]
#[allow(unused, reason = "a benchmark has the example's test module, but not its tests")]
mod example;
#[cfg(target_os = "linux")]
#[path = "http/server.rs"]
mod server;
#[cfg(target_os = "linux")]
#[path = "http/soak.rs"]
mod soak;
#[cfg(target_os = "linux")]
#[path = "http/wrk.rs"]
mod wrk;

fn main() {
    #[cfg(target_os = "linux")]
    match (std::env::var(server::CHOICE), std::env::args().find_map(|word| word.parse().ok())) {
        (Ok(name), _) => server::serve(&name),
        (_, Some(seconds)) => soak::run(std::time::Duration::from_secs(seconds)),
        _ => wrk::compare(),
    }
}
