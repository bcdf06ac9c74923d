//! Other crates, unmodified, in tasks.

use std::io::{Read, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fiber_tasks::{run, spawn, wait, wait_timeout};
use fiber_test_support::isolated_then;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};
use tungstenite::protocol::{Message, WebSocket};

use crate::sockets::pair;

fn tls_ends() -> (ClientConnection, ServerConnection) {
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let (certificate, key) = (identity.cert.der().clone(), identity.signing_key.serialize_der());
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    #[allow(deprecated, reason = "the other provider takes minutes to build")]
    let provider = || Arc::new(rustls::crypto::ring::default_provider());
    let client =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let client = client.unwrap().with_root_certificates(roots).with_no_client_auth();
    let server =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let server = server
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate], key.try_into().unwrap())
        .unwrap();
    (
        ClientConnection::new(Arc::new(client), "localhost".try_into().unwrap()).unwrap(),
        ServerConnection::new(Arc::new(server)).unwrap(),
    )
}

fn echo(mut socket: WebSocket<impl Read + Write>) -> usize {
    let mut count = 0;
    while let Message::Binary(bytes) = socket.read().unwrap() {
        socket.send(Message::Binary(bytes)).unwrap();
        count += 1;
    }
    count
}

#[test]
fn tungstenite_works_over_rustls_with_both_ends_on_one_thread() {
    let ((near, far), (client, server)) = (pair(), tls_ends());
    run(|| {
        let server = spawn(|| echo(tungstenite::accept(StreamOwned::new(server, far)).unwrap()));
        let (mut client, _) =
            tungstenite::client("wss://localhost/", StreamOwned::new(client, near)).unwrap();
        for length in [1, 1000, 8_000_000] {
            let message = Message::binary(vec![7; length]);
            client.send(message.clone()).unwrap();
            assert!(client.read().unwrap() == message);
        }
        client.close(None).unwrap();
        assert_eq!(server.join().unwrap(), 3);
    });
}

/// Which of the two happens depends on the features of the build.
#[test]
fn under_tokios_main_its_channels_work_or_the_cure_is_named() {
    let has_feature = fiber_context::without_tokio_budget(|is_lifted| is_lifted);
    let drain = || {
        let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
        (0..1000).for_each(|n| sender.send(n).unwrap());
        drop(sender);
        let next = || wait_timeout(receiver.recv(), Duration::from_secs(4)).ok()?;
        let runtime = tokio::runtime::Builder::new_multi_thread().build().unwrap();
        let count = runtime.block_on(async { run(|| std::iter::from_fn(next).count()) });
        assert_eq!(count == 1000, has_feature);
    };
    isolated_then(drain, |child| {
        assert_eq!(child.to_string().contains("Enable the feature `tokio`"), !has_feature);
    });
}

#[test]
fn a_future_that_polls_busily_ends_whatever_its_type_is_called() {
    mod tokio {
        pub(super) async fn spin(until: std::time::Instant) {
            while std::time::Instant::now() < until {
                futures_lite::future::yield_now().await;
            }
        }
    }
    let until = Instant::now() + Duration::from_millis(1500);
    run(|| wait(tokio::spin(until)));
    assert!(Instant::now() >= until);
}
