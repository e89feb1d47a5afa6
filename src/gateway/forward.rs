//! Sends a permitted request to its upstream, and again only where that cannot repeat an effect.

use std::time::Duration;

use super::client::Client;
use super::header_policy::{RequestPolicy, ResponsePolicy};
use super::refusal::{Cause, Refusal};
use super::relay::{Relay, Signing};
use super::spool::Spool;
use super::upstream::{self, Call, Lease, RequestLine};
use crate::auth::BodyLength;
use crate::config::{BaseUrl, Endpoint, Protocol, Route};

/// A request that must not be repeated uses only connections idle for less than this. Servers
/// wait longer before they close one, so the two do not race.
const SURELY_OPEN: Duration = Duration::from_millis(900);

/// `chosen` is set to the endpoint that got the request.
pub async fn forward<'a>(
    route: &'a Route,
    policy: &RequestPolicy<'_>,
    held: Option<&Spool>,
    signing: &mut Option<Signing>,
    client: &mut Client<'_>,
    chosen: &mut Option<&'a Endpoint>,
) -> Result<(), Refusal> {
    let request = policy.request;
    let (websocket, grpc) = (request.is_websocket(), request.is_grpc());
    let length = match held.map(Spool::len) {
        Some(0) => BodyLength::Empty,
        Some(length) => BodyLength::Known(length),
        None => request.length,
    };
    let protocol = match route.upstream.protocol {
        _ if websocket => Protocol::Http1,
        Some(protocol) => protocol,
        None if grpc => Protocol::Http2,
        None => Protocol::Http1,
    };
    if grpc {
        client.body.patience = None;
    }
    let repeatable =
        request.head.method.is_safe() && (held.is_some() || length == BodyLength::Empty);
    let responses = ResponsePolicy {
        route: Some(route),
        request_headers: &request.head.headers,
        request_id: policy.request_id,
    };

    let mut max_idle = if repeatable { Duration::MAX } else { SURELY_OPEN };
    loop {
        let Lease { endpoint, connection, reused } =
            upstream::lease(&route.upstream, protocol, max_idle).await?;
        *chosen = Some(endpoint);
        if held.is_none() && request.expects_continue() {
            client.responder.send_continue().await.map_err(Refusal::client)?;
        }
        let target = target(policy, &endpoint.url);
        let line = RequestLine {
            https: endpoint.url.https,
            method: &request.head.method,
            target,
            length,
            websocket,
        };
        let call = Call::start(connection, &line, |fields| policy.write(&endpoint.url, fields));
        let mut call = call.await.map_err(Refusal::upstream)?;

        let relay = Relay::new(&route.upstream, &responses, websocket, grpc);
        match relay.run(&mut call, held, signing, client).await {
            Ok(()) => {
                upstream::release(endpoint, call).await;
                return Ok(());
            }
            // The upstream closed a pooled connection as the request went out.
            Err(Refusal { cause: Cause::UpstreamFailed, .. })
                if reused && repeatable && !relay.was_answered() =>
            {
                max_idle = Duration::ZERO;
            }
            Err(refusal) => return Err(refusal),
        }
    }
}

fn target<'a>(policy: &RequestPolicy<'a>, base: &'a BaseUrl) -> [&'a str; 3] {
    let mut rest = policy.request.target;
    if policy.route.upstream.strip_prefix {
        (_, rest) = policy.route.matcher.split(rest);
    }
    let slash = if base.prefix.is_empty() && !rest.starts_with('/') { "/" } else { "" };
    [&base.prefix, slash, rest]
}
