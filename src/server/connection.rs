//! One client connection: the PROXY protocol, TLS, then the choice of HTTP version.

use std::io;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;

use bytes::BytesMut;
use futures_util::future::BoxFuture;
use futures_util::future::Either::{self, Left, Right};
use rustls::ServerConfig;
use tokio::io::{AsyncReadExt, BufReader};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tracing::debug;

use super::{http1, http2, proxy_protocol};
use crate::auth::ClientCertificate;
use crate::config::Mode;
use crate::http::body::{boxed, rarely};
use crate::http::downstream::Responder;
use crate::http::http1::{Writer, empty_head};
use crate::http::slots::Slot;
use crate::http::socket::TcpProbe;
use crate::http::tls::ExpectTls;
use crate::http::transport::{BoxedStream, Draining, Duplex, LINGER, Phase, Transport, reached};
use crate::pipeline::{self, Gateway, Peer};
use crate::refusal::{Cause, Refusal};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0";
/// Enough for a usual PROXY header. Larger reads pass the buffer by.
const PROXY_BUFFER: usize = 256;

/// Each version comes with the first bytes that were read.
enum Opened {
    Http1(Transport, BytesMut),
    Http2(Transport, BytesMut),
    Refused(Transport, Refusal),
}

/// An idle HTTP/1 connection keeps no room for the other states, since those are boxed.
pub fn serve(
    gateway: Arc<Gateway>,
    listener: usize,
    socket: impl Duplex,
    (address, tcp): (IpAddr, TcpProbe),
    slot: Slot,
    draining: Draining,
) -> impl Future<Output = ()> {
    let mut peer = Peer::new(address, false, gateway.config.load().listeners[listener].mode);
    (peer.listener, peer.slot, peer.socket) = (Some(listener), Some(slot), tcp);
    async move {
        let opening = boxed(|| open_in_time(&gateway, listener, socket, &mut peer, &draining));
        // Waiting inside the match would keep room for its subject too.
        let serving: Either<_, BoxFuture<()>> = match opening.await {
            Ok(Opened::Http1(transport, first)) => {
                Left(http1::serve(&gateway, &peer, transport, first, &draining))
            }
            Ok(Opened::Http2(transport, first)) => {
                Right(boxed(|| http2::serve(gateway, peer, transport, first, draining)))
            }
            Ok(Opened::Refused(transport, refusal)) => {
                Right(rarely(|| refuse(&gateway, &peer, transport, refusal, &draining)))
            }
            Err(error) => return debug!("connection from {} did not start: {error}", peer.address),
        };
        serving.await
    }
}

async fn open_in_time(
    gateway: &Gateway,
    listener: usize,
    socket: impl Duplex,
    peer: &mut Peer,
    draining: &Draining,
) -> io::Result<Opened> {
    let header_timeout = gateway.config.load().server.header_timeout;
    let opening = pin!(open(gateway, listener, socket, peer));
    tokio::select! {
        biased;
        opened = timeout(header_timeout, opening) => opened?,
        // A client that has just connected gets a moment to send its request.
        () = async {
            reached(&mut draining.clone(), Phase::Stopping).await;
            tokio::time::sleep(std::time::Duration::from_millis(250)).await;
        } => Err(io::Error::other("the gateway is stopping")),
    }
}

/// Finds out who is calling, and reads enough to tell the HTTP version.
async fn open(
    gateway: &Gateway,
    listener: usize,
    socket: impl Duplex,
    peer: &mut Peer,
) -> io::Result<Opened> {
    let (tls, has_header, is_trusted) = {
        let config = gateway.config.load();
        let listener = &config.listeners[listener];
        (listener.tls.clone(), listener.proxy_protocol, peer.is_trusted(&config.server))
    };
    if !has_header {
        return shake_hands(socket, peer, is_trusted, tls).await;
    }
    let mut socket = BufReader::with_capacity(PROXY_BUFFER, socket);
    if !is_trusted {
        return refused(
            socket,
            "the listener has `proxy_protocol`, and this address is not in `trusted_proxies`",
        );
    }
    match proxy_protocol::read(&mut socket, peer).await {
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            return refused(
                socket,
                "the connection does not start with a valid PROXY protocol header",
            );
        }
        read => read?,
    }
    let is_trusted = peer.is_trusted(&gateway.config.load().server);
    Box::pin(shake_hands(Box::new(socket) as BoxedStream, peer, is_trusted, tls)).await
}

async fn shake_hands(
    socket: impl Duplex,
    peer: &mut Peer,
    is_trusted: bool,
    tls: Option<Arc<ServerConfig>>,
) -> io::Result<Opened> {
    // A proxy's connection carries many callers.
    if is_trusted || peer.mode != Mode::Proxy {
        peer.slot.iter().for_each(Slot::keep);
    }
    let mut transport = match tls {
        Some(config) => {
            let accept =
                || TlsAcceptor::from(config).accept(ExpectTls::new(socket)).into_fallible();
            let stream = match boxed(accept).await {
                Ok(stream) => stream,
                Err((_, socket)) if socket.is_plain_text() => {
                    return refused(
                        socket.stream,
                        "plain HTTP was sent to a TLS listener; use https://",
                    );
                }
                Err((error, _)) => return Err(error),
            };
            let chain = stream.get_ref().1.peer_certificates();
            peer.certificate = chain.and_then(ClientCertificate::new).map(Arc::new);
            peer.tls = true;
            Transport::split(stream)
        }
        None => Transport::split(socket),
    };
    let mut first = BytesMut::with_capacity(1024);
    while first.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&first) {
        if transport.0.read_buf(&mut first).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(match first.starts_with(HTTP2_PREFACE) {
        true => Opened::Http2(transport, first),
        false => Opened::Http1(transport, first),
    })
}

fn refused(socket: impl Duplex, detail: &'static str) -> io::Result<Opened> {
    Ok(Opened::Refused(Transport::split(socket), Cause::BadRequest.because(detail)))
}

/// Answers in plain HTTP/1, since it is not known what the client speaks.
async fn refuse(
    gateway: &Gateway,
    peer: &Peer,
    Transport(mut reading, writing): Transport,
    refusal: Refusal,
    draining: &Draining,
) {
    let (mut writer, limits) = (Writer::new(writing), gateway.config.load().server.body_limits());
    let responder = Responder::http1(&mut writer, &empty_head(), false, draining, limits);
    pipeline::refuse_unread(gateway, peer, None, responder, refusal).await;
    let linger = async {
        writer.shutdown().await?;
        tokio::io::copy(&mut reading, &mut tokio::io::sink()).await
    };
    let _ = timeout(LINGER, linger).await;
}
