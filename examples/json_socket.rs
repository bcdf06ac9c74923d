//! `serde_json::from_reader`, which knows nothing of async, parses from a tokio socket while the
//! thread's other tasks run.
//!
//! Needs the feature `tokio`.

use std::io::{self, BufReader};

use fiber_context::FiberFuture;
use fiber_context::io::TokioIo;
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

/// Sends `text` a few bytes at a time. On a runtime with one thread, this runs only while the
/// parser is suspended.
async fn trickle(mut socket: TcpStream, text: &str) -> io::Result<()> {
    socket.set_nodelay(true)?;
    for piece in text.as_bytes().chunks(4) {
        socket.write_all(piece).await?;
        tokio::task::yield_now().await;
    }
    Ok(())
}

async fn over_loopback(text: &'static str) -> io::Result<Value> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let socket = TcpStream::connect(listener.local_addr()?).await?;
    tokio::spawn(trickle(listener.accept().await?.0, text));

    let parse = FiberFuture::new(|awaiter| {
        serde_json::from_reader(BufReader::new(TokioIo::new(awaiter, socket)))
    });
    Ok(parse.await?)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    println!(
        "{:#}",
        over_loopback(r#"{"library": "fiber-context", "depths": [1, [2, [3]]]}"#).await?
    );
    Ok(())
}

#[tokio::test]
async fn a_document_arrives_whole_and_a_cut_one_is_an_error() {
    assert_eq!(
        over_loopback(r#"{"a": [1, [2, "three"]]}"#).await.unwrap(),
        serde_json::json!({"a": [1, [2, "three"]]})
    );
    assert_eq!(
        over_loopback(r#"{"a": [1,"#).await.unwrap_err().kind(),
        io::ErrorKind::UnexpectedEof
    );
}
