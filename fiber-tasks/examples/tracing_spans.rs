//! With the feature `tracing`, each event is in the spans of its own task or `FiberFuture`.

use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use fiber_context::FiberFuture;
use fiber_tasks::{run, scope, sleep};
use tracing::{info, info_span};

fn serve_two_requests() {
    let request = |id: u32| {
        let _request = info_span!("request", id).entered();
        info!("begins");
        info_span!("query").in_scope(|| {
            sleep(Duration::ZERO);
            info!("has its rows");
        });
    };
    let _server = info_span!("server").entered();
    run(|| scope(|s| _ = [1, 2].map(|id| s.spawn(move || request(id)))));

    let mut upload = pin!(FiberFuture::new(|awaiter| {
        let _upload = info_span!("upload").entered();
        awaiter.wait(futures_lite::future::yield_now());
        info!("is done");
    }));
    for poll in 1..=2 {
        let _poll = info_span!("poll", poll).entered();
        let is_ready = upload.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
        info!(is_ready);
    }
    info!("ends");
}

fn main() {
    tracing_subscriber::fmt().init();
    serve_two_requests();
}

#[test]
fn each_event_is_in_the_spans_of_its_own_task() {
    let (log, writer) = std::io::pipe().unwrap();
    let format = tracing_subscriber::fmt().without_time().with_level(false).with_target(false);
    let subscriber = format.with_ansi(false).with_writer(std::sync::Mutex::new(writer)).finish();
    tracing::subscriber::with_default(subscriber, serve_two_requests);
    let expected = [
        "request{id=1}: begins",
        "request{id=2}: begins",
        "request{id=1}:query: has its rows",
        "request{id=2}:query: has its rows",
        "server:poll{poll=1}: is_ready=false",
        // A span keeps the parent that it was made in.
        "server:poll{poll=1}:upload: is done",
        "server:poll{poll=2}: is_ready=true",
        "server: ends",
    ];
    assert_eq!(std::io::read_to_string(log).unwrap().lines().collect::<Vec<_>>(), expected);
}
