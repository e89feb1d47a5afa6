//! A gateway between a client in memory and an upstream on a Unix socket, all on one event loop.

use std::path::PathBuf;
use std::sync::LazyLock;

use countersign::internals::{InProcess, Loaded};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::net::UnixListener;
use tokio::task::yield_now;

use crate::shared::contains;

/// Enough turns of the event loop for a request to reach the upstream and be answered.
const TURNS: usize = 12;

/// The checkout's own path may be too long for a socket.
static SOCKET: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::temp_dir().join(format!("countersign-fuzz-{}", std::process::id())));

pub static GATEWAY: LazyLock<InProcess> = LazyLock::new(|| {
    let text = std::fs::read_to_string("relay.toml").expect("run this with `make fuzz`");
    let text = text.replace("SOCKET", &SOCKET.to_string_lossy());
    let loaded = Loaded::parse("relay.toml".as_ref(), text);
    loaded.and_then(Loaded::start).unwrap_or_else(|report| panic!("{report}"))
});

/// Runs `client` on a connection to the gateway, while the upstream answers each request with
/// `response` in pieces of `step` bytes. Also returns the start of what each of its connections got.
pub fn relay<T>(
    client: impl AsyncFnOnce(DuplexStream) -> T,
    response: &[u8],
    step: usize,
) -> (T, Vec<Vec<u8>>) {
    let ((ours, theirs), mut requests) = (tokio::io::duplex(1 << 20), Vec::new());
    let outcome = GATEWAY.block_on(async {
        let listener = UnixListener::bind(&*SOCKET).expect("a socket");
        let upstream = async {
            loop {
                let (mut socket, _) = listener.accept().await.expect("a connection");
                let mut request = Vec::new();
                while !contains(&request, b"\r\n\r\n")
                    && socket.read_buf(&mut request).await.is_ok_and(|count| count > 0)
                {
                }
                // An HTTP/2 request comes a little after the preface.
                let is_http2 = request.starts_with(b"PRI * ");
                requests.push(request);
                if is_http2 {
                    pause().await;
                }
                send(&mut socket, response, step).await;
                if is_http2 {
                    pause().await;
                }
            }
        };
        tokio::select! {
            biased;
            (outcome, ()) = async { tokio::join!(client(ours), GATEWAY.serve(theirs)) } => outcome,
            never = upstream => never,
        }
    });
    std::fs::remove_file(&*SOCKET).expect("a socket");
    (outcome, requests)
}

/// Gives the reader a turn after each piece, and stops if it has gone.
pub async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8], step: usize) {
    for piece in bytes.chunks(step) {
        if stream.write_all(piece).await.is_err() {
            return;
        }
        yield_now().await;
    }
}

pub async fn pause() {
    for _ in 0..TURNS {
        yield_now().await;
    }
}
