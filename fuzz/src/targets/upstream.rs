//! An upstream's response, through the relay. The first byte chooses the request.

use httparse::Status;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use url::Url;

use crate::network::relay;
use crate::shared::{contains, step};

const REQUESTS: [&str; 6] = [
    "GET /app/a HTTP/1.1",
    "HEAD /app/a HTTP/1.1",
    "GET /app/a HTTP/1.0",
    "GET /a HTTP/1.1",
    "GET /link/a HTTP/1.1",
    "GET /h2/a HTTP/1.1",
];
/// These differ between two answers to one response.
const CHANGING: [&str; 2] = ["date", "x-request-id"];
const HOP_BY_HOP: [&str; 4] = ["keep-alive", "proxy-connection", "te", "upgrade"];

#[derive(Debug, PartialEq)]
struct Answer {
    status: u16,
    headers: Vec<(String, Vec<u8>)>,
    body: Vec<u8>,
}

pub fn run(input: &[u8]) {
    let Some((&kind, response)) = input.split_first() else { return };
    let Some(line) = REQUESTS.get(usize::from(kind)) else { return };
    let ask = |step| {
        let client = async |mut socket: DuplexStream| {
            let request = format!("{line}\r\nHost: public\r\nConnection: close\r\n\r\n");
            socket.write_all(request.as_bytes()).await.expect("a connection");
            let mut answer = Vec::new();
            socket.read_to_end(&mut answer).await.expect("a connection");
            answer
        };
        read(&relay(client, response, step).0, line.starts_with("HEAD"))
    };
    let whole = ask(usize::MAX);
    whole.iter().for_each(|answer| check_rewriting(answer, response));
    // An HTTP/1.0 client cannot tell a cut body, and in HTTP/2 a late error may overtake a response.
    if !line.ends_with("1.0") && !line.contains("/h2/") {
        assert_eq!(whole, ask(2 * step(response)), "the answer depends on how the response is cut");
    }
}

/// Reads what the client got, strictly. It is `None` for a 502, and for a response that was cut off.
fn read(mut wire: &[u8], has_no_body: bool) -> Option<Answer> {
    let mut answer = Answer { status: 100, headers: Vec::new(), body: Vec::new() };
    while answer.status < 200 {
        let mut lines = [httparse::EMPTY_HEADER; 300];
        let mut head = httparse::Response::new(&mut lines);
        let Status::Complete(size) = head.parse(wire).expect("a head") else { return None };
        let lines = head.headers.iter().map(|it| (it.name.to_ascii_lowercase(), it.value.to_vec()));
        answer.headers = lines.filter(|(name, _)| !CHANGING.contains(&&**name)).collect();
        (answer.status, wire) = (head.code?, &wire[size..]);
        assert!(answer.headers.iter().all(|(name, _)| !HOP_BY_HOP.contains(&&**name)));
    }
    let is_framing = |name: &str| matches!(name, "content-length" | "transfer-encoding");
    let framing: Vec<_> = answer.headers.iter().filter(|(name, _)| is_framing(name)).collect();
    answer.body = match framing[..] {
        [_, _, ..] => panic!("it is framed in two ways: {answer:?}"),
        _ if has_no_body || matches!(answer.status, 204 | 304) => sized(wire, 0)?,
        [] => wire.to_vec(),
        [(name, _)] if name == "transfer-encoding" => unchunked(wire)?,
        [(_, length)] => sized(wire, String::from_utf8_lossy(length).parse().expect("a length"))?,
    };
    Some(answer).filter(|answer| answer.status != 502)
}

fn sized(wire: &[u8], length: usize) -> Option<Vec<u8>> {
    assert!(wire.len() <= length, "bytes follow the response");
    (wire.len() == length).then(|| wire.to_vec())
}

fn unchunked(mut wire: &[u8]) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let line = httparse::parse_chunk_size(wire).expect("a chunk");
        let Status::Complete((start, size)) = line else { return None };
        wire = &wire[start..];
        if size == 0 {
            let mut trailers = [httparse::EMPTY_HEADER; 300];
            let end = httparse::parse_headers(wire, &mut trailers).expect("trailers");
            let Status::Complete((end, _)) = end else { return None };
            return sized(wire, end).map(|_| body);
        }
        body.extend(wire.split_off(..size as usize)?);
        assert_eq!(wire.split_off(..2)?, b"\r\n");
    }
}

/// A rewritten redirect must stay on the site, as a browser reads it, and a cookie keeps its value.
fn check_rewriting(answer: &Answer, response: &[u8]) {
    // A value that is folded or compressed cannot be looked up in the response.
    if !response.starts_with(b"HTTP/") || contains(response, b"\n ") || contains(response, b"\n\t")
    {
        return;
    }
    let page = Url::parse("http://public/app/a").expect("a URL");
    for (name, value) in answer.headers.iter().filter(|(_, value)| !contains(response, value)) {
        let text = String::from_utf8_lossy(value);
        if name == "set-cookie" {
            let pair = value.split(|&byte| byte == b';').next().unwrap_or_default();
            assert!(contains(response, pair), "a cookie became {text}");
        }
        if let ("location", Ok(url)) = (&**name, page.join(&text)) {
            // With a signature taken out of its query, another site's URL has changed too.
            let start = value.split(|&byte| byte == b'?').next().unwrap_or_default();
            let is_as_sent =
                contains(response, start.split(|&byte| byte == b'#').next().unwrap_or(start));
            assert!(is_as_sent || url.host_str() == Some("public"), "a redirect became {text}");
        }
    }
}
