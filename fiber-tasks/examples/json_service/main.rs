//! A JSON service on a pool. `GET /quote/ITEM` gives a price from a shared cache, or else from a
//! second server, through a bounded pool of connections and within a deadline.
//!
//! It listens on a free loopback port, or on the address given as its argument. Ctrl-C stops it once
//! the requests under way have ended. On Unix, `SIGUSR1` prints what every task is doing.

mod client;
mod http;

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fiber_tasks::net::TcpListener;
use fiber_tasks::pool::Pool;
use fiber_tasks::shared::{self, Receiver, RwLock, Semaphore};
use fiber_tasks::{now, sleep, with_deadline};
use serde_json::{Value, json};

const TIME_FOR_A_QUOTE: Duration = Duration::from_secs(1);
const MAX_CONNECTIONS: usize = 4;
const MAX_CACHED: usize = 10_000;

struct Quotes {
    cache: RwLock<HashMap<String, Value>>,
    /// One permit for each connection that the agent may have open.
    connections: Semaphore,
    agent: ureq::Agent,
    backend: SocketAddr,
}

impl Quotes {
    fn handle(&self, path: &str) -> http::Response {
        let Some(item) = path.strip_prefix("/quote/") else {
            return (404, json!({ "error": "try /quote/tea" }));
        };
        if let Some(price) = self.cache.read().get(item) {
            return (200, json!({ "item": item, "price": price, "cached": true }));
        }
        match self.fetch(item, now() + TIME_FOR_A_QUOTE) {
            Ok(price) => {
                let mut cache = self.cache.write();
                if cache.len() == MAX_CACHED {
                    cache.clear();
                }
                cache.insert(item.to_owned(), price.clone());
                (200, json!({ "item": item, "price": price, "cached": false }))
            }
            Err(error) => {
                let status = if error.kind() == ErrorKind::TimedOut { 504 } else { 502 };
                (status, json!({ "error": error.to_string() }))
            }
        }
    }

    /// The deadline reaches ureq as an error, so it closes a connection that it has half used.
    fn fetch(&self, item: &str, deadline: Instant) -> io::Result<Value> {
        let _permit =
            self.connections.acquire_timeout(deadline.saturating_duration_since(now()))?;
        let request = self.agent.get(format!("http://{}/{item}", self.backend));
        let body = with_deadline(deadline, || request.call()?.body_mut().read_to_vec());
        Ok(serde_json::from_slice(&body.map_err(ureq::Error::into_io)?)?)
    }
}

/// The second server. It is too slow about one item.
fn price_of(path: &str) -> http::Response {
    if path == "/truffles" {
        sleep(2 * TIME_FOR_A_QUOTE);
    }
    (200, json!(path.len()))
}

/// Serves on `pool` until `stop` is closed, and the requests under way have ended.
fn serve(pool: &Pool, listener: TcpListener, stop: &Receiver<()>) -> io::Result<()> {
    let backend = TcpListener::bind("127.0.0.1:0")?;
    let quotes = Quotes {
        cache: RwLock::new(HashMap::new()),
        connections: Semaphore::new(MAX_CONNECTIONS),
        agent: client::agent(MAX_CONNECTIONS),
        backend: backend.local_addr()?,
    };
    let servers = [
        pool.spawn(move || http::serve(listener, |path| quotes.handle(path))),
        pool.spawn(move || http::serve(backend, price_of)),
    ];
    _ = stop.recv();
    // In this order, as the last requests may still need the second server.
    for server in servers {
        server.cancel();
        match server.join() {
            Ok(result) => result?,
            Err(payload) if fiber_tasks::is_cancellation(&payload) => {}
            Err(payload) => std::panic::resume_unwind(payload),
        }
    }
    Ok(())
}

/// From a thread of its own, so that it works when the pool's are stuck.
#[cfg(unix)]
fn dump_on_signal(pool: &Arc<Pool>) -> io::Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([signal_hook::consts::SIGUSR1])?;
    let pool = Arc::downgrade(pool);
    let dumps = move || {
        for pool in signals.forever().map_while(|_| pool.upgrade()) {
            eprintln!("{}\n\n{:?}", pool.dump(), pool.counters());
        }
    };
    std::thread::Builder::new().spawn(dumps).map(drop)
}

fn main() -> io::Result<()> {
    let listener = TcpListener::bind(std::env::args().nth(1).as_deref().unwrap_or("127.0.0.1:0"))?;
    let builder = Pool::builder().on_stall(Duration::from_secs(1), |stall| eprintln!("{stall}"));
    let (pool, (running, stop)) = (Arc::new(builder.build()?), shared::channel(0));
    ctrlc::set_handler(move || running.close()).map_err(io::Error::other)?;
    #[cfg(unix)]
    dump_on_signal(&pool)?;
    println!("listening on http://{}", listener.local_addr()?);
    serve(&pool, listener, &stop)
}

#[cfg(test)]
mod tests {
    use fiber_tasks::{run, scope};

    use super::*;

    /// Gives `client` a function that asks for a quote, one that stops the service, and its pool.
    fn with_service(client: impl FnOnce(&dyn Fn(&str) -> http::Response, &dyn Fn(), &Pool)) {
        let (listener, pool) = (TcpListener::bind("127.0.0.1:0").unwrap(), Pool::new(2).unwrap());
        let (address, agent) = (listener.local_addr().unwrap(), client::agent(100));
        let ask = |item: &str| {
            let request = agent.get(format!("http://{address}/quote/{item}"));
            let mut reply = request.config().http_status_as_error(false).build().call().unwrap();
            let body = reply.body_mut().read_to_vec().unwrap();
            (reply.status().as_u16(), serde_json::from_slice(&body).unwrap())
        };
        std::thread::scope(|s| {
            let ((running, stop), pool) = (shared::channel(0), &pool);
            s.spawn(move || serve(pool, listener, &stop).unwrap());
            run(|| client(&ask, &|| running.close(), pool));
        });
    }

    #[test]
    fn many_clients_share_few_connections_and_the_cache() {
        with_service(|ask, _, _| {
            for is_cached in [false, true] {
                let check = move |length| {
                    let (_, quote) = ask(&"x".repeat(length));
                    assert_eq!(
                        (&quote["price"], &quote["cached"]),
                        (&json!(length + 1), &json!(is_cached))
                    );
                };
                scope(|s| (1..=40).for_each(|length| _ = s.spawn(move || check(length))));
            }
        });
    }

    #[test]
    fn a_late_reply_does_not_reach_the_next_request() {
        with_service(|ask, _, _| {
            scope(|s| (0..10).for_each(|_| _ = s.spawn(|| assert_eq!(ask("truffles").0, 504))));
            assert_eq!(ask("tea").1["price"], 4);
        });
    }

    #[test]
    fn a_stop_lets_a_request_finish() {
        with_service(|ask, stop, pool| {
            scope(|s| {
                let request = s.spawn(|| ask("truffles").0);
                while !pool.dump().tasks().any(|task| task.name() == Some("/truffles")) {
                    sleep(Duration::from_millis(1));
                }
                stop();
                assert_eq!(request.join().unwrap(), 504);
            });
        });
    }
}
