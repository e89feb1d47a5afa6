//! What an HTTP/2 client sends after its preface.

use std::collections::BTreeMap;

use countersign::internals::PathFilter;
use http::request::Parts;
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncRead, AsyncReadExt, DuplexStream};

use crate::network::{GATEWAY, pause, relay, send};
use crate::shared::step;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const RESPONSE: &[u8] = b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 1\r\n\r\na";
const MAX_BLOCK: usize = 64 << 10;

pub fn run(input: &[u8]) {
    let sent = [PREFACE, input].concat();
    GATEWAY.block_on(check_filter(&sent));
    let (_, requests) = relay(async |socket| talk(socket, &sent).await, RESPONSE, usize::MAX);
    requests.iter().for_each(|request| check_forwarded(request));
}

/// Stays for a moment, since `h2` hands over no request of a connection that has closed.
async fn talk(mut socket: DuplexStream, sent: &[u8]) {
    send(&mut socket, sent, 4 * step(sent)).await;
    pause().await;
}

/// The filter's output must not depend on how its input is cut, and `h2` must read each request
/// through the filter as it does without it.
async fn check_filter(sent: &[u8]) {
    let mut whole = Vec::new();
    let is_accepted = PathFilter::new(sent, MAX_BLOCK).0.read_to_end(&mut whole).await.is_ok();
    let ((ours, theirs), mut cut) = (tokio::io::duplex(step(sent)), Vec::new());
    let (mut filter, originals) = PathFilter::new(theirs, MAX_BLOCK);
    let reading = async {
        let outcome = filter.read_to_end(&mut cut).await;
        drop(filter);
        outcome
    };
    let (outcome, ()) =
        tokio::join!(reading, async { send(&mut { ours }, sent, usize::MAX).await });
    if !is_accepted || outcome.is_err() {
        return;
    }
    assert!(whole == cut, "the filter depends on how its input is cut");
    if sent.starts_with(&whole) {
        return;
    }
    let plain = heads(sent).await;
    for (stream, mut head) in heads(&whole).await {
        let (Some(plain), Ok(())) = (plain.get(&stream), originals.restore(&mut head)) else {
            continue;
        };
        assert_eq!((&head.method, &head.headers), (&plain.method, &plain.headers));
        let target = |head: &Parts| {
            let text = head.uri.path_and_query().map_or("", |target| target.as_str());
            percent_decode_str(text).collect::<Vec<_>>()
        };
        // A client can name one of its own earlier paths, by writing what looks like its stand-in.
        if !plain.uri.path().starts_with("/\u{80}") {
            assert_eq!(target(&head), target(plain), "{} was sent as {}", head.uri, plain.uri);
        }
    }
}

/// The requests that `h2` alone finds, by their streams.
async fn heads(sent: &[u8]) -> BTreeMap<u32, Parts> {
    async fn read(stream: impl AsyncRead + Unpin) -> BTreeMap<u32, Parts> {
        let mut heads = BTreeMap::new();
        let handshake = h2::server::handshake(tokio::io::join(stream, tokio::io::sink()));
        let Ok(mut connection) = handshake.await else { return heads };
        while let Some(Ok((request, respond))) = connection.accept().await {
            heads.insert(respond.stream_id().as_u32(), request.into_parts().0);
        }
        heads
    }
    let (ours, theirs) = tokio::io::duplex(1 << 20);
    tokio::join!(talk(ours, sent), read(theirs)).1
}

/// No seed has a credential, so nothing may reach the closed route, or arrive with a caller's name.
fn check_forwarded(request: &[u8]) {
    let (text, mut lines) = (String::from_utf8_lossy(request), vec![httparse::EMPTY_HEADER; 1100]);
    if request.starts_with(b"PRI * ") {
        return;
    }
    let mut parsed = httparse::Request::new(&mut lines);
    // A target may have bytes that are not UTF-8, which `httparse` would refuse.
    if parsed.parse(text.as_bytes()).expect("an HTTP/1 head").is_partial() {
        return;
    }
    let count =
        |name| parsed.headers.iter().filter(|it| it.name.eq_ignore_ascii_case(name)).count();
    assert!(count("content-length") + count("transfer-encoding") <= 1, "{text}");
    assert_eq!((count("host"), count("x-auth-subject")), (1, 0), "{text}");
    assert_ne!(parsed.path.and_then(|path| path.split(['/', '?', '#']).nth(1)), Some("admin"));
}
