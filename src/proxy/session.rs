//! One request and its response on an upstream connection, in either HTTP version.

use std::borrow::Cow;
use std::future::poll_fn;
use std::io;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures_util::FutureExt;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Reason, RecvStream, SendStream};
use http::header::{AUTHORIZATION, HOST, SERVER, UPGRADE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::connect::{Connection, MAX_RESPONSE_HEAD};
use crate::http::body::{Frame, ReadBody, Trailers, WriteBody};
use crate::http::fields::{Fields, Section, items};
use crate::http::http1::{Framing, ResponseReader, Writer};
use crate::http::http2::h2_error;
use crate::http::message::BodyLength;
use crate::http::target;

/// These read or discard every body, so an error of theirs is always for the request at hand.
const DRAINING_SERVERS: [&str; 9] = [
    "Apache",
    "Caddy",
    "Jetty",
    "Kestrel",
    "Microsoft-",
    "gunicorn",
    "nginx",
    "openresty",
    "uvicorn",
];

pub struct RequestLine<'a> {
    pub https: bool,
    pub method: &'a Method,
    /// The parts of the target, to be joined.
    pub target: [&'a [u8]; 3],
    pub length: BodyLength,
    pub upgrade: Option<&'a HeaderValue>,
    /// No request may follow it on an HTTP/1 connection.
    pub last: bool,
}

pub struct UpstreamSession {
    pub sender: Sender,
    pub receiver: Receiver,
    reusable: bool,
}

pub enum Sender {
    Http1(Box<Writer>),
    /// The stream is there while the body is open.
    Http2(Option<SendStream<Bytes>>),
}

pub enum Receiver {
    Http1(Box<ResponseReader>),
    Http2Waiting(ResponseFuture),
    Http2(Box<http::Response<RecvStream>>),
}

pub enum Head {
    /// A 1xx response other than 101. Another head follows it.
    Interim(StatusCode, Box<HeaderMap>),
    Final(StatusCode),
}

/// Whether the upstream took an earlier request's body for the start of this request.
#[derive(Clone, Copy, PartialEq)]
pub enum Misreading {
    No,
    /// An application's usual error. If it is not, the real response is still to come.
    Unlikely,
    Possible,
    /// So this request has not run.
    Certain,
}

impl UpstreamSession {
    /// Queues the head, whose headers `fill` writes.
    pub async fn start(
        connection: Connection,
        line: &RequestLine<'_>,
        fill: impl FnOnce(&mut Fields),
    ) -> io::Result<Self> {
        let [base, slash, rest] = line.target;
        let mut fields = match connection {
            Connection::Http1(..) => Fields::wire(&[
                line.method.as_str().as_bytes(),
                b" ",
                base,
                slash,
                rest,
                b" HTTP/1.1",
            ]),
            Connection::Http2(_) => Fields::map(),
        };
        fill(&mut fields);
        match line.length {
            BodyLength::Known(length) => fields.add_number("Content-Length", length),
            BodyLength::Empty
                if matches!(*line.method, Method::POST | Method::PUT | Method::PATCH) =>
            {
                fields.add_static("Content-Length", "0")
            }
            BodyLength::Empty | BodyLength::Unknown => {}
        }
        match (connection, fields) {
            (Connection::Http1(mut reader, mut writer), Fields::Wire(mut head)) => {
                // Some servers send a body for HEAD, which would pass for the next response.
                let reusable = line.upgrade.is_none() && !line.last && line.method != Method::HEAD;
                if let Some(protocol) = line.upgrade {
                    head.extend(
                        [b"Connection: Upgrade\r\nUpgrade: ", protocol.as_bytes(), b"\r\n"]
                            .concat(),
                    );
                } else if !reusable {
                    head.extend_from_slice(b"Connection: close\r\n");
                }
                writer.start(
                    head,
                    match line.length {
                        BodyLength::Empty => Framing::Length(0),
                        BodyLength::Known(length) => Framing::Length(length),
                        BodyLength::Unknown => Framing::Chunked,
                    },
                );
                reader.expect(MAX_RESPONSE_HEAD, line.method == Method::HEAD);
                Ok(Self {
                    sender: Sender::Http1(writer),
                    receiver: Receiver::Http1(reader),
                    reusable,
                })
            }
            (Connection::Http2(connection), Fields::Map(headers)) => {
                Box::pin(Self::start_http2(*connection, line, *headers)).await
            }
            _ => Err(io::ErrorKind::InvalidInput.into()),
        }
    }

    async fn start_http2(
        connection: SendRequest<Bytes>,
        line: &RequestLine<'_>,
        mut headers: HeaderMap,
    ) -> io::Result<Self> {
        let host = headers.remove(HOST);
        headers.insert("te", HeaderValue::from_static("trailers"));
        let uri = http::Uri::builder()
            .scheme(if line.https { "https" } else { "http" })
            .authority(host.as_ref().map_or(&[][..], |host| host.as_bytes()))
            .path_and_query(target::for_uri(&line.target.concat()));
        let mut request = http::Request::new(());
        *request.uri_mut() = uri.build().map_err(io::Error::other)?;
        (*request.method_mut(), *request.headers_mut()) = (line.method.clone(), headers);

        let ended = line.length == BodyLength::Empty;
        let mut connection = connection.ready().await.map_err(h2_error)?;
        let (response, stream) = connection.send_request(request, ended).map_err(h2_error)?;
        let sender = Sender::Http2(Some(stream).filter(|_| !ended));
        Ok(Self { sender, receiver: Receiver::Http2Waiting(response), reusable: true })
    }

    /// An HTTP/1 connection, if it can take another request.
    pub(super) fn into_connection(self) -> Option<Connection> {
        match (self.sender, self.receiver) {
            (Sender::Http1(writer), Receiver::Http1(mut reader))
                if self.reusable && writer.is_reusable() =>
            {
                reader.finish().then_some(Connection::Http1(reader, writer))
            }
            _ => None,
        }
    }
}

impl Receiver {
    /// Waits for the final head, passing over interim ones.
    pub async fn read_head(&mut self) -> io::Result<StatusCode> {
        loop {
            if let Head::Final(status) = self.next_head().await? {
                return Ok(status);
            }
        }
    }

    pub async fn next_head(&mut self) -> io::Result<Head> {
        match self {
            Self::Http1(reader) => {
                let head = reader.read_head().await?;
                if head.status.is_informational() && head.status != StatusCode::SWITCHING_PROTOCOLS
                {
                    return Ok(Head::Interim(head.status, head.to_map().into()));
                }
                Ok(Head::Final(head.status))
            }
            Self::Http2Waiting(response) => {
                if let Some(interim) = poll_fn(|context| response.poll_informational(context)).await
                {
                    let (head, ()) = interim.map_err(h2_error)?.into_parts();
                    return Ok(Head::Interim(head.status, head.headers.into()));
                }
                let response = response.await.map_err(h2_error)?;
                let status = response.status();
                *self = Self::Http2(Box::new(response));
                Ok(Head::Final(status))
            }
            Self::Http2(response) => Ok(Head::Final(response.status())),
        }
    }

    /// The response's headers. For HTTP/1 they are copied, so it is for the rarer uses.
    pub fn headers(&self) -> io::Result<Cow<'_, HeaderMap>> {
        match self {
            Self::Http1(reader) => Ok(Cow::Owned(reader.head.to_map())),
            Self::Http2(response) => Ok(Cow::Borrowed(response.headers())),
            Self::Http2Waiting(_) => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    /// Whether this response, on a connection whose last request had a body, may be the upstream's
    /// refusal of that body. Such a response can quote the body, so the client must not get it.
    pub fn answers_a_body(&self, method: &Method) -> Misreading {
        let Self::Http1(reader) = self else { return Misreading::No };
        let head = &reader.head;
        let is_suspect = match head.status.as_u16() {
            501 | 505 => true,
            400 | 405 | 414 => !head.keeps_alive || (head.length.is_none() && !head.is_chunked),
            _ => return Misreading::No,
        };
        let reason = head.reason();
        // Python's `http.server` quotes what it took for the request line.
        let quoted_method = reason.strip_prefix(b"Unsupported method (");
        let quotes_another_line = reason.starts_with(b"Bad request syntax (")
            || reason.starts_with(b"Bad request version (")
            || quoted_method.is_some_and(|quoted| quoted != format!("'{method}')").as_bytes());
        let server = head.values(SERVER).next().map_or(&[][..], |name| name.as_bytes());
        // Tomcat names no server and gives no reason phrase.
        let drains_bodies = reason.is_empty()
            || DRAINING_SERVERS.iter().any(|name| server.starts_with(name.as_bytes()));
        match (quotes_another_line, drains_bodies) {
            (false, true) => Misreading::No,
            _ if !is_suspect => Misreading::Unlikely,
            (true, _) => Misreading::Certain,
            (false, false) => Misreading::Possible,
        }
    }

    /// Whether the upstream may now take every request on this connection for one of this caller.
    /// Only NTLM's challenge shows that it does not: an application's 401 to a caller who has
    /// signed in may carry a token too, the last of the handshake.
    pub fn may_remember_caller(&self, request: &HeaderMap) -> bool {
        let Self::Http1(reader) = self else { return false };
        request.get_all(AUTHORIZATION).iter().any(signs_in_a_connection)
            && !(reader.head.status == StatusCode::UNAUTHORIZED
                && reader.head.values(WWW_AUTHENTICATE).flat_map(items).any(is_ntlm_challenge))
    }

    /// Whether the upstream has said that it did not act on the request (RFC 9113, section 8.7).
    pub fn was_refused(&mut self) -> bool {
        let Self::Http2Waiting(response) = self else { return false };
        let Some(Err(error)) = response.now_or_never() else { return false };
        let reason = if error.is_go_away() { Reason::NO_ERROR } else { Reason::REFUSED_STREAM };
        error.is_remote() && error.reason() == Some(reason)
    }

    /// For how long the upstream says that it keeps an idle HTTP/1 connection.
    pub fn keepalive_timeout(&self) -> Option<Duration> {
        let Self::Http1(reader) = self else { return None };
        let mut items = reader.head.values(HeaderName::from_static("keep-alive")).flat_map(items);
        let seconds = items.find_map(|item| item.strip_prefix(b"timeout="))?;
        str::from_utf8(seconds).ok()?.parse().ok().map(Duration::from_secs)
    }

    /// Whether the head was all of the response.
    pub fn has_ended(&self) -> bool {
        match self {
            Self::Http1(reader) => reader.has_ended(),
            Self::Http2(response) => response.body().is_end_stream(),
            Self::Http2Waiting(_) => false,
        }
    }

    /// Whether the upstream agreed to `protocol`, and to nothing else.
    pub fn has_switched_to(&self, protocol: &HeaderValue) -> bool {
        let Self::Http1(reader) = self else { return false };
        let agreed = reader.head.values(UPGRADE).next();
        reader.head.is_http_11
            && agreed.is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(protocol.as_bytes()))
    }
}

/// These schemes authenticate a connection and not a request (RFC 4559, section 6). WinRM uses the
/// last two.
fn signs_in_a_connection(line: &HeaderValue) -> bool {
    let scheme = line.as_bytes().split(u8::is_ascii_whitespace).next().unwrap_or_default();
    ["NTLM", "Negotiate", "Kerberos", "CredSSP"]
        .iter()
        .any(|name| scheme.eq_ignore_ascii_case(name.as_bytes()))
}

/// Whether the token holds the second of NTLM's three messages, bare or wrapped in SPNEGO.
fn is_ntlm_challenge(challenge: &[u8]) -> bool {
    let token = challenge.rsplit(|&byte| byte == b' ').next().unwrap_or_default();
    STANDARD
        .decode(token)
        .is_ok_and(|message| memchr::memmem::find(&message, b"NTLMSSP\0\x02\0\0\0").is_some())
}

impl ReadBody for Receiver {
    async fn next(&mut self) -> io::Result<Frame> {
        match self {
            Self::Http1(reader) => reader.next().await,
            Self::Http2(response) => response.body_mut().next().await,
            Self::Http2Waiting(_) => Err(io::ErrorKind::NotConnected.into()),
        }
    }
}

impl WriteBody for Sender {
    async fn write(&mut self, data: Bytes) -> io::Result<()> {
        match self {
            Self::Http1(writer) => writer.write(data).await,
            Self::Http2(Some(stream)) => stream.write(data).await,
            Self::Http2(None) => Err(io::ErrorKind::BrokenPipe.into()),
        }
    }

    async fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Http1(writer) => writer.flush().await,
            Self::Http2(..) => Ok(()),
        }
    }

    async fn finish(&mut self, trailers: Trailers) -> io::Result<()> {
        match self {
            Self::Http1(writer) => writer.finish(trailers).await,
            Self::Http2(stream) => match stream.take() {
                Some(mut stream) => stream.finish(trailers).await,
                None => Ok(()),
            },
        }
    }
}
