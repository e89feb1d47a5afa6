//! One request, from its head to its log line.

use std::net::IpAddr;
use std::time::Instant;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response};
use jiff::Timestamp;
use pingora::http::RequestHeader;

use super::access_log::Entry;
use super::admission::{self, Limiter};
use super::body::pump;
use super::client::{Client, Responder};
use super::connection::Peer;
use super::header_policy::{RequestPolicy, ResponsePolicy};
use super::inspect::{Inspected, request_id};
use super::refusal::{Cause, Refusal};
use super::relay::Signing;
use super::spool::Spool;
use super::{Gateway, cors, error_page, forward};
use crate::auth::Identity;
use crate::config::{Config, Endpoint, Route};

/// What is known about a request so far.
struct Visit<'a> {
    gateway: &'a Gateway,
    config: &'a Config,
    head: Option<&'a RequestHeader>,
    started: Instant,
    id: HeaderValue,
    address: IpAddr,
    host: &'a str,
    route: Option<&'a Route>,
    identity: Option<Identity>,
    signing: Option<Signing>,
    endpoint: Option<&'a Endpoint>,
}

pub async fn handle(
    gateway: &Gateway,
    config: &Config,
    peer: &Peer,
    head: &RequestHeader,
    client: &mut Client<'_>,
) {
    let mut visit = Visit::new(gateway, config, peer, Some(head));
    let mut request = None;
    let outcome = match Inspected::new(head, client.body.length, peer, &config.server) {
        Ok(inspected) => visit.route(request.insert(inspected), client).await,
        Err(refusal) => Err(refusal),
    };
    if let Err(refusal) = &outcome {
        if !client.body.finished {
            client.responder.close_after();
        }
        Box::pin(visit.refuse(refusal, &mut client.responder)).await;
    }
    visit.log(&client.responder, client.body.received, outcome.err());
}

/// For a request whose head could not be read.
pub async fn refuse_unread(
    gateway: &Gateway,
    config: &Config,
    peer: &Peer,
    mut responder: Responder<'_>,
    refusal: Refusal,
) {
    let mut visit = Visit::new(gateway, config, peer, None);
    visit.refuse(&refusal, &mut responder).await;
    visit.log(&responder, 0, Some(refusal));
}

impl<'a> Visit<'a> {
    fn new(
        gateway: &'a Gateway,
        config: &'a Config,
        peer: &Peer,
        head: Option<&'a RequestHeader>,
    ) -> Self {
        Self {
            gateway,
            config,
            head,
            started: Instant::now(),
            id: request_id(head.map_or(&HeaderMap::new(), |head| &head.headers)),
            address: peer.address,
            host: "",
            route: None,
            identity: None,
            signing: None,
            endpoint: None,
        }
    }

    async fn route(
        &mut self,
        request: &mut Inspected<'a>,
        client: &mut Client<'_>,
    ) -> Result<(), Refusal> {
        (self.address, self.host) = (request.client, request.host);
        let router = &self.config.router;
        if let Some(method) = cors::preflight_method(request)
            && let Ok(route @ Route { cors: Some(cors), .. }) =
                router.resolve(request.host, &method, request.path())
        {
            self.route = Some(route);
            let answer = cors::answer_preflight(cors, &request.head.headers, &method)?;
            if !client.body.finished {
                client.responder.close_after();
            }
            return Box::pin(self.answer(answer, &mut client.responder)).await;
        }
        let route = router.resolve(request.host, &request.head.method, request.path())?;
        self.route = Some(route);
        request.enter(route);

        let limiter = Limiter::new(&self.gateway.rates, route, request.client);
        limiter.check_failures()?;
        let outcome = self.admit(route, request, limiter, client).await;
        if outcome.as_ref().is_err_and(|refusal| refusal.cause.is_failed_attempt()) {
            limiter.count_failure();
        }
        outcome
    }

    async fn admit(
        &mut self,
        route: &'a Route,
        request: &Inspected<'a>,
        limiter: Limiter<'_>,
        client: &mut Client<'_>,
    ) -> Result<(), Refusal> {
        let (gateway, config) = (self.gateway, self.config);
        let on_pool = |check| async { Ok(gateway.pool.run(check).await?) };
        let caller =
            admission::authenticate(&config.router, route, request, Timestamp::now(), on_pool)
                .await?;
        self.identity = caller.pending.identity.clone();

        let (permit, held) =
            admission::finish_duties(gateway, config, route, request, caller.pending, client)
                .await?;
        self.signing = caller
            .response_signer
            .map(|signer| Signing { signer, spool: Spool::new(&gateway.spool, &config.server) });
        if permit.identity().is_some_and(|identity| !route.allows(identity)) {
            return Err(Cause::NotAllowed.because("the caller is not in the route's `allow`"));
        }
        limiter.count_request(caller.source, permit.identity())?;

        let unencoded_response = self.signing.is_some();
        let policy = RequestPolicy {
            config,
            route,
            request,
            permit: &permit,
            request_id: &self.id,
            unencoded_response,
        };
        forward::forward(
            route,
            &policy,
            held.as_ref(),
            &mut self.signing,
            client,
            &mut self.endpoint,
        )
        .await
    }

    async fn refuse(&mut self, refusal: &Refusal, responder: &mut Responder<'_>) {
        if responder.status.is_some() || refusal.cause == Cause::ClientGone {
            return responder.abort();
        }
        let page = error_page::render(refusal, self.route, self.id.to_str().unwrap_or_default());
        // The refusal is what the log reports, whether or not the client stays for it.
        let _ = self.answer(page, responder).await;
    }

    /// Sends a response of the gateway's own.
    async fn answer(
        &mut self,
        response: Response<Bytes>,
        responder: &mut Responder<'_>,
    ) -> Result<(), Refusal> {
        let (head, body) = response.into_parts();
        let signature = self.signing.take().and_then(|Signing { mut signer, .. }| {
            signer.cover_body(head.headers.get(CONTENT_TYPE).map_or(&[], HeaderValue::as_bytes));
            signer.update(if responder.is_head_only() { &[] } else { &body });
            signer.finish(true)
        });
        let none = HeaderMap::new();
        let request_headers = self.head.map_or(&none, |head| &head.headers);
        let mut fields = responder.fields(head.status);
        let policy = ResponsePolicy { route: self.route, request_headers, request_id: &self.id };
        policy.write(&head.headers, std::iter::empty(), signature, &mut fields);
        responder
            .start(head.status, fields, Some(body.len() as u64), body.is_empty())
            .map_err(Refusal::client)?;
        pump(&mut Some(body), responder, || ())
            .await
            .map_err(|_| Cause::ClientGone.because("the client left"))
    }

    fn log(&self, responder: &Responder, received: u64, refusal: Option<Refusal>) {
        if !self.gateway.log.is_on() {
            return;
        }
        let known = self.identity.as_ref().map(|identity| (&identity.source, identity.scheme));
        let refused_by = refusal.as_ref().and_then(|refusal| refusal.source.as_ref());
        let source = known.or(refused_by.map(|(name, scheme)| (name, *scheme)));
        self.gateway.log.write(&Entry {
            request_id: self.id.to_str().unwrap_or_default(),
            client: self.address,
            method: self.head.map(|head| head.method.as_str()),
            host: self.host,
            // Never the query: it may hold a signature, or the upstream's own secrets.
            path: self.head.map(|head| head.uri.path()),
            route: self.route.map(|route| route.name.as_str()),
            status: responder.status,
            source: source.map(|(name, _)| name.as_str()),
            scheme: source.map(|(_, scheme)| scheme),
            subject: self.identity.as_ref().map(|identity| identity.subject.as_str()),
            upstream: self.endpoint.and_then(|endpoint| endpoint.url.authority.to_str().ok()),
            refusal: refusal.as_ref(),
            received,
            sent: responder.sent,
            duration: self.started.elapsed(),
        });
    }
}
