//! hyper as a client, in both HTTP versions.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Response, Version};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Channel, Full};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::{Gateway, PATIENCE};

pub const VERSIONS: [Version; 2] = [Version::HTTP_11, Version::HTTP_2];

pub type Body = BoxBody<Bytes, Infallible>;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub target: String,
    pub host: String,
    pub headers: Vec<(String, Vec<u8>)>,
    pub body: Bytes,
    pub chunked: bool,
    pub version: Version,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub enum Connection {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

pub fn request(method: &str, target: &str) -> Request {
    Request {
        method: method.into(),
        target: target.into(),
        host: "localhost".into(),
        headers: Vec::new(),
        body: Bytes::new(),
        chunked: false,
        version: Version::HTTP_11,
    }
}

pub fn get(target: &str) -> Request {
    request("GET", target)
}

pub fn post(target: &str, body: impl Into<Bytes>) -> Request {
    Request { body: body.into(), ..request("POST", target) }
}

impl Request {
    pub fn with(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.push((name.into(), value.as_ref().into()));
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.with("Authorization", format!("Bearer {token}"))
    }

    pub fn at(self, host: &str) -> Self {
        Self { host: host.into(), ..self }
    }

    pub fn over(self, version: Version) -> Self {
        Self { version, ..self }
    }

    pub fn chunked(self, chunked: bool) -> Self {
        Self { chunked, ..self }
    }

    pub async fn send(&self, gateway: &Gateway) -> Reply {
        Connection::open(gateway.address, self.version).await.send(self).await
    }

    pub async fn status(&self, gateway: &Gateway) -> u16 {
        self.send(gateway).await.status
    }

    /// Asserts the status, and the reason in the log.
    pub async fn is_refused(&self, gateway: &Gateway, status: u16, reason: &str) -> Reply {
        let reply = self.send(gateway).await;
        assert_eq!(
            gateway.verdict(&reply).await,
            (status, reason.into()),
            "{} {:?}",
            self.target,
            self.version
        );
        reply
    }

    fn framed_body(&self) -> Body {
        if !self.chunked {
            return Full::new(self.body.clone()).boxed();
        }
        let ((mut sender, body), mut rest) = (Channel::new(1), self.body.clone());
        tokio::spawn(async move {
            while !rest.is_empty()
                && sender.send_data(rest.split_to(rest.len().min(50_000))).await.is_ok()
            {
            }
        });
        body.boxed()
    }
}

impl Connection {
    pub async fn open(address: SocketAddr, version: Version) -> Self {
        Self::handshake(TcpStream::connect(address).await.unwrap(), version).await
    }

    pub async fn open_tls(
        address: SocketAddr,
        mut tls: rustls::ClientConfig,
        version: Version,
    ) -> std::io::Result<Self> {
        tls.alpn_protocols =
            vec![if version == Version::HTTP_2 { "h2" } else { "http/1.1" }.into()];
        let connector = tokio_rustls::TlsConnector::from(Arc::new(tls));
        let stream = connector
            .connect("localhost".try_into().unwrap(), TcpStream::connect(address).await?)
            .await?;
        Ok(Self::handshake(stream, version).await)
    }

    async fn handshake(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        version: Version,
    ) -> Self {
        if version == Version::HTTP_2 {
            let (sender, driver) =
                http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
            tokio::spawn(driver);
            return Self::Http2(sender);
        }
        let (sender, driver) = http1::handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(driver);
        Self::Http1(sender)
    }

    /// Answers once the response's head has come.
    pub async fn start(
        &mut self,
        request: &Request,
        body: Body,
    ) -> hyper::Result<Response<Incoming>> {
        let mut builder = http::Request::builder().method(&*request.method);
        for (name, value) in &request.headers {
            builder = builder.header(name, &value[..]);
        }
        let exchange = async {
            match self {
                Self::Http1(sender) => {
                    sender.ready().await?;
                    sender
                        .send_request(
                            builder
                                .uri(&request.target)
                                .header("host", &request.host)
                                .body(body)
                                .unwrap(),
                        )
                        .await
                }
                Self::Http2(sender) => {
                    let url = format!("http://{}{}", request.host, request.target);
                    sender.send_request(builder.uri(url).body(body).unwrap()).await
                }
            }
        };
        tokio::time::timeout(PATIENCE, exchange).await.unwrap()
    }

    pub async fn try_send(&mut self, request: &Request) -> hyper::Result<Reply> {
        let (head, body) = self.start(request, request.framed_body()).await?.into_parts();
        let body = tokio::time::timeout(PATIENCE, body.collect()).await.unwrap()?.to_bytes();
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, body })
    }

    pub async fn send(&mut self, request: &Request) -> Reply {
        self.try_send(request).await.unwrap()
    }
}

impl Reply {
    /// All lines of a header, joined by ` | `.
    pub fn header(&self, name: &str) -> String {
        joined(&self.headers, name)
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("{self:?}"))
    }
}

pub fn joined(headers: &HeaderMap, name: &str) -> String {
    let lines = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
    lines.collect::<Vec<_>>().join(" | ")
}
