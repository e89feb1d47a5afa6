//! Sends a permitted request to its upstream, and again only where that cannot repeat an effect.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::{HeaderValue, Method};
use tokio::time::timeout;

use super::balancer::Balancer;
use super::held::{hold, open_spool};
use super::lease::{Lease, Needs, lease};
use super::pooled::Reuse;
use super::provisional::Provisional;
use super::relay::Relay;
use super::response_policy::ResponsePolicy;
use super::rewrite::{Destination, PublicAddress, Rewriter};
use super::selector::Affinity;
use super::session::{Misreading, Receiver, RequestLine, UpstreamSession};
use super::sign_as::{Signed, Unsigned};
use super::signed_response::Signing;
use super::unread_body;
use crate::config::{Endpoint, Keepalive, Protocol, Upstream};
use crate::http::body::{Frame, ReadBody};
use crate::http::downstream::Downstream;
use crate::http::fields::Fields;
use crate::http::message::BodyLength;
use crate::pool::Lane;
use crate::refusal::{Cause, Refusal};
use crate::services::Context;
use crate::store::Spool;

/// An HTTP/2 upstream may refuse a request, unread, on one connection after another.
const MAX_ATTEMPTS: usize = 3;
/// A body up to this size is read whole before it is sent.
const SMALL_BODY: u64 = unread_body::LONGEST_LINE as u64;
/// How long the upstream is kept waiting for the first line of a larger one.
const START_TIMEOUT: Duration = Duration::from_millis(200);

/// A permitted request, ready to be sent. It keeps none of the configuration but its own upstream.
pub struct Outgoing<'a> {
    upstream: Arc<Upstream>,
    balancer: Arc<Balancer>,
    request: Request<'a>,
    fields: Fields,
    protocol: Protocol,
}

/// What the proxy must know of a request, apart from its headers.
pub struct Request<'a> {
    pub method: &'a Method,
    /// Without the route's prefix, if that is stripped.
    pub target: &'a [u8],
    pub public: PublicAddress<'a>,
    pub destination: Option<Box<Destination>>,
    /// The protocol that the client offers to switch to.
    pub upgrade: Option<HeaderValue>,
    pub grpc: bool,
    /// Running it twice does no harm.
    pub is_safe: bool,
    /// A body of unknown length, or one that `sign_as` signs, is held, and may then have this many bytes.
    pub hold_limit: Option<u64>,
    pub is_verified: bool,
    pub affinity: Option<Affinity>,
    /// As much of the body as has been read.
    pub held: Option<Spool>,
    /// On a route with `sign_as`, what each attempt signs. Its target takes the place of `target`.
    pub unsigned: Option<Box<Unsigned>>,
}

/// What an attempt needs to know of the body.
#[derive(Clone, Copy)]
struct Payload {
    length: BodyLength,
    can_resend: bool,
    /// The upstream might leave it unread.
    may_linger: bool,
    ends_connection: bool,
}

enum Failure {
    Final(Refusal),
    /// The fault lay with a connection that was used before, and the request may go once more.
    StaleConnection(Refusal),
    /// The upstream has not acted on the request.
    NeverRan(Refusal),
}

impl<'a> Outgoing<'a> {
    pub fn new(
        upstream: &Arc<Upstream>,
        balancer: &Arc<Balancer>,
        mut request: Request<'a>,
        write_headers: impl FnOnce(&mut Fields),
    ) -> Box<Self> {
        let protocol = match upstream.protocol {
            _ if request.upgrade.is_some() => Protocol::Http1,
            Some(protocol) => protocol,
            None if request.grpc => Protocol::Http2,
            None => Protocol::Http1,
        };
        let mut fields = match protocol {
            Protocol::Http1 => Fields::Wire(Vec::with_capacity(1024)),
            Protocol::Http2 => Fields::map(),
        };
        write_headers(&mut fields);
        request.grpc &= protocol == Protocol::Http2;
        Box::new(Self {
            upstream: upstream.clone(),
            balancer: balancer.clone(),
            request,
            fields,
            protocol,
        })
    }

    /// `chosen` is set to the endpoint that got the request.
    pub async fn send(
        &mut self,
        context: &Context,
        reply: &mut ReplyPath<'_>,
        client: &mut Downstream<'_>,
        chosen: &mut Option<Arc<Endpoint>>,
    ) -> Result<(), Refusal> {
        let payload = match client.body.length {
            BodyLength::Empty => Payload {
                length: BodyLength::Empty,
                can_resend: true,
                may_linger: false,
                ends_connection: self.upstream.keepalive == Keepalive::Never,
            },
            _ => self.prepare_body(context, client).await?,
        };
        // An upstream that leaves a long upload unread could use up a shared connection's window.
        // gRPC servers do not, and their calls have no length.
        let may_share = self.request.grpc
            || matches!(payload.length, BodyLength::Empty | BodyLength::Known(..=SMALL_BODY));
        let is_last = payload.ends_connection
            || self.request.method == Method::HEAD
            || self.request.upgrade.is_some();
        let mut needs = Needs {
            protocol: self.protocol,
            affinity: self.request.affinity,
            reuse: if is_last {
                Reuse::NotAfterBody
            } else if self.request.is_safe && payload.can_resend {
                Reuse::Any
            } else {
                Reuse::SurelyOpen
            },
            streams: if may_share { self.upstream.max_streams } else { 1 },
        };
        let mut attempts = 1;
        loop {
            let lease = lease(&self.upstream, &self.balancer, needs).await?;
            *chosen = Some(lease.node.endpoint.clone());
            let signed = match self.request.unsigned {
                Some(_) => Box::pin(self.sign(context, &lease.node.endpoint)).await?,
                None => None,
            };
            match self.attempt(lease, payload, signed.as_deref(), reply, client).await {
                Ok(()) => return Ok(()),
                Err(Failure::StaleConnection(_)) if attempts == 1 => {}
                Err(Failure::NeverRan(_)) if attempts < MAX_ATTEMPTS => {}
                Err(
                    Failure::Final(refusal)
                    | Failure::StaleConnection(refusal)
                    | Failure::NeverRan(refusal),
                ) => return Err(refusal),
            }
            (attempts, needs.reuse) = (attempts + 1, Reuse::None);
        }
    }

    async fn sign(
        &mut self,
        context: &Context,
        endpoint: &Endpoint,
    ) -> Result<Option<Box<Signed>>, Refusal> {
        let Request { unsigned: Some(unsigned), held, is_verified, .. } = &mut self.request else {
            return Ok(None);
        };
        let lane = if *is_verified { Lane::Verified } else { Lane::Anonymous };
        unsigned.sign(&endpoint.url, held, &context.pool.in_lane(lane)).await.map(Some)
    }

    /// Reads as much of the body as must be known before the upstream is called.
    async fn prepare_body(
        &mut self,
        context: &Context,
        client: &mut Downstream<'_>,
    ) -> Result<Payload, Refusal> {
        let (keepalive, is_http1) = (self.upstream.keepalive, self.protocol == Protocol::Http1);
        let is_signed = self.request.unsigned.as_ref().is_some_and(|it| it.sign_as.covers_body);
        match client.body.length {
            // A shadow route may have stopped half way through a body that failed its check.
            length
                if let Some(limit) = self.request.hold_limit
                    && (is_signed || (length == BodyLength::Unknown && !self.request.grpc))
                    && !client.body.finished =>
            {
                client.body.restrict(limit).map_err(Refusal::client)?;
                let spool = (self.request.held.take())
                    .unwrap_or_else(|| open_spool(context, self.request.is_verified));
                self.request.held = Some(Box::pin(hold(spool, client)).await?)
            }
            _ if self.request.held.is_some() => {}
            BodyLength::Known(length)
                if (length <= SMALL_BODY && !self.request.grpc)
                    || (is_http1 && keepalive == Keepalive::Auto) =>
            {
                Box::pin(read_start(
                    self.request.held.insert(open_spool(context, self.request.is_verified)),
                    client,
                ))
                .await?
            }
            _ => {}
        }
        let whole = self.request.held.as_ref().filter(|_| client.body.finished);
        let length = whole.map_or(client.body.length, |held| BodyLength::of(held.len()));
        let may_linger = keepalive == Keepalive::Auto && is_http1 && length != BodyLength::Empty;
        Ok(Payload {
            length,
            can_resend: whole.is_some() || length == BodyLength::Empty,
            may_linger,
            ends_connection: keepalive == Keepalive::Never
                || (may_linger && !is_harmless(length, self.request.held.as_ref()).await),
        })
    }

    async fn attempt(
        &self,
        Lease { node, connection, terms }: Lease,
        payload: Payload,
        signed: Option<&Signed>,
        reply: &mut ReplyPath<'_>,
        client: &mut Downstream<'_>,
    ) -> Result<(), Failure> {
        if client.expects_continue {
            client.invite_body().await.map_err(|error| Failure::Final(Refusal::client(error)))?;
        }
        let base = &node.endpoint.url;
        let slash =
            if base.prefix.is_empty() && !self.request.target.starts_with(b"/") { "/" } else { "" };
        let last = payload.ends_connection
            || (payload.may_linger && node.observed.ignores_bodies.load(Relaxed));
        // An offer takes the place of `Connection: close`, which some bodies cannot do without.
        let upgrade =
            self.request.upgrade.as_ref().filter(|_| !last || payload.length == BodyLength::Empty);
        let line = RequestLine {
            https: base.https,
            method: self.request.method,
            target: match signed {
                Some(signed) => [&[], &[], signed.target.as_bytes()],
                None => [base.prefix.as_bytes(), slash.as_bytes(), self.request.target],
            },
            length: payload.length,
            upgrade,
            last,
        };
        let call = UpstreamSession::start(connection, &line, |fields| {
            if self.request.public.sent_host.is_none() {
                fields.add("Host", &base.authority);
            }
            fields.extend(&self.fields);
            signed.iter().for_each(|signed| signed.write(fields));
            if let Some(destination) = &self.request.destination {
                let host = self.request.public.sent_host.as_ref().unwrap_or(&base.authority);
                fields.add("Destination", &destination.to_header(base.origin().scheme(), host));
            }
        });
        let mut call = call.await.map_err(|error| match error.kind() {
            // A shared connection has ended since it was taken.
            io::ErrorKind::ConnectionAborted if terms.is_reused() => {
                Failure::NeverRan(Refusal::upstream(error))
            }
            _ => Failure::Final(Refusal::upstream(error)),
        })?;

        let (is_repeatable, never_ran) =
            (self.request.is_safe && payload.can_resend, AtomicBool::new(false));
        let after_body = terms.follows_a_body();
        let screen = |response: &Receiver| {
            terms.note_answer(&node, response);
            match after_body.then(|| response.answers_a_body(self.request.method)) {
                None | Some(Misreading::No | Misreading::Unlikely) => Ok(()),
                Some(misreading) => {
                    never_ran.store(misreading == Misreading::Certain, Relaxed);
                    Err(Cause::UpstreamFailed.because(
                        "the upstream seems to have left an earlier request's body unread",
                    ))
                }
            }
        };
        let rewriter = Rewriter {
            headers: self.upstream.rewrite,
            public: &self.request.public,
            node: &node,
            redaction: signed.map(|signed| &signed.redaction),
        };
        let policy = ResponsePolicy { rewriter: Some(rewriter), ..reply.policy };
        let relay = Relay::new(
            &self.upstream,
            &policy,
            reply.provisional,
            upgrade,
            self.request.grpc.then_some(&node),
            &screen,
        );
        let Err(refusal) =
            relay.run(&mut call, self.request.held.as_ref(), reply.signing, client).await
        else {
            let is_spent = call.receiver.may_remember_caller(policy.request_headers)
                || (after_body
                    && call.receiver.answers_a_body(self.request.method) != Misreading::No);
            if !is_spent && let Some(connection) = call.into_connection() {
                terms.release(&node, connection, payload.may_linger, self.upstream.max_age);
            }
            return Ok(());
        };
        if !relay.was_answered() {
            terms.note_silence(&node, refusal.cause);
        }
        if refusal.cause == Cause::UpstreamFailed
            && payload.can_resend
            && call.receiver.was_refused()
        {
            return Err(Failure::NeverRan(refusal));
        }
        let may_go_again = match refusal.cause {
            _ if never_ran.load(Relaxed) => {
                node.distrust_with_bodies();
                payload.can_resend
            }
            // The upstream closed a pooled connection as the request went out.
            Cause::UpstreamFailed if !relay.was_answered() => terms.is_reused() && is_repeatable,
            // What came in place of a response may be the answer to an earlier request's body.
            Cause::UpstreamFailed if after_body && client.responder.status.is_none() => {
                node.distrust_with_bodies();
                is_repeatable
            }
            _ => false,
        };
        Err(if may_go_again { Failure::StaleConnection(refusal) } else { Failure::Final(refusal) })
    }
}

/// What the upstream's response passes on its way to the client.
pub struct ReplyPath<'a> {
    pub policy: ResponsePolicy<'a>,
    pub provisional: &'a Provisional<'a>,
    pub signing: &'a mut Option<Signing>,
}

/// Reads a small body whole, and enough of a larger one to judge it. It stops early if memory for
/// held bodies is short, or if a large body is slow to start.
async fn read_start(spool: &mut Spool, client: &mut Downstream<'_>) -> Result<(), Refusal> {
    client.invite_body().await.map_err(Refusal::client)?;
    let is_small = matches!(client.body.length, BodyLength::Known(0..=SMALL_BODY));
    let read = async {
        while let Frame::Data(piece) = client.body.next().await.map_err(Refusal::client)? {
            if !spool.keep_in_memory(&piece) {
                client.body.put_back(piece);
                break;
            }
            if !is_small && spool.in_memory().is_some_and(unread_body::is_decided) {
                break;
            }
        }
        Ok(())
    };
    if is_small { read.await } else { timeout(START_TIMEOUT, read).await.unwrap_or(Ok(())) }
}

/// Whether an HTTP/1 connection may outlive this body, if the upstream leaves it unread.
async fn is_harmless(length: BodyLength, held: Option<&Spool>) -> bool {
    match (length, held) {
        // The first line of a chunked body is a number.
        (BodyLength::Empty | BodyLength::Unknown, _) => true,
        (BodyLength::Known(_), None) => false,
        (BodyLength::Known(length), Some(held)) => match held.in_memory() {
            Some(start) => unread_body::is_harmless(start, start.len() as u64 == length),
            None => {
                let start = Box::pin(held.piece_at(0)).await.ok().flatten();
                start.is_some_and(|start| unread_body::is_harmless(&start, false))
            }
        },
    }
}
