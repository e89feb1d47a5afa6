//! One request, from its head to its log line.

use std::net::IpAddr;
use std::time::Instant;

use http::{HeaderMap, HeaderValue};
use jiff::Timestamp;
use pingora::http::RequestHeader;

use super::access_log::Entry;
use super::admission::{self, Authenticated, Limiter};
use super::body::{Broken, pump};
use super::client::{Client, Responder};
use super::connection::Peer;
use super::header_policy::{RequestPolicy, ResponsePolicy};
use super::inspect::{Inspected, request_id};
use super::signed_response::Signing;
use super::{Gateway, cors, error_page, forward, service};
use crate::auth::Identity;
use crate::config::{Config, Endpoint, Route, Target};
use crate::refusal::{Cause, Refusal};
use crate::services::Reply;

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
            return Box::pin(self.reply(answer, client)).await;
        }
        let route = router.resolve(request.host, &request.head.method, request.path())?;
        self.route = Some(route);
        request.enter(route);

        let limiter = Limiter::new(&self.gateway.context.ledger, route, request.client);
        limiter.check_failures().await?;
        let outcome = self.admit(route, request, limiter, client).await;
        if outcome.as_ref().is_err_and(|refusal| refusal.cause.is_failed_attempt()) {
            limiter.count_failure().await;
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
        let (context, config) = (&self.gateway.context, self.config);
        let caller = match route.service() {
            Some(service)
                if service
                    .is_public(&request.head.method, route.matcher.split(request.path()).1) =>
            {
                Authenticated::default()
            }
            _ => admission::authenticate(context, config, route, request, Timestamp::now()).await?,
        };
        self.identity = caller.pending.identity.clone();

        let (permit, held) =
            admission::finish_duties(context, config, route, request, caller.pending, client)
                .await?;
        self.signing =
            caller.response_signer.map(|signer| Signing { signer, spool: context.spools.open() });
        if permit.identity().is_some_and(|identity| !route.allows(identity)) {
            return Err(Cause::NotAllowed.because("the caller is not in the route's `allow`"));
        }
        limiter.count_request(caller.source, permit.identity()).await?;

        let unencoded_response = self.signing.is_some();
        let policy = RequestPolicy {
            config,
            route,
            request,
            permit: &permit,
            request_id: &self.id,
            unencoded_response,
        };
        match &route.target {
            Target::Upstream(upstream) => {
                forward::forward(
                    upstream,
                    &policy,
                    context,
                    held,
                    &mut self.signing,
                    client,
                    &mut self.endpoint,
                )
                .await
            }
            Target::Service(service) => {
                let reply =
                    Box::pin(service::call(&**service, context, &policy, held, client)).await?;
                Box::pin(self.reply(reply, client)).await
            }
        }
    }

    async fn reply(&mut self, reply: Reply, client: &mut Client<'_>) -> Result<(), Refusal> {
        if !client.body.finished {
            client.responder.close_after();
        }
        self.answer(reply, &mut client.responder).await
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
    async fn answer(&mut self, reply: Reply, responder: &mut Responder<'_>) -> Result<(), Refusal> {
        let Reply { status, headers, mut body } = reply;
        let unreadable = |error: std::io::Error| Cause::StoreUnavailable.because(error.to_string());
        if responder.is_head_only() {
            body.pieces = Box::pin(futures_util::stream::empty());
        }
        let (mut signature, mut held) = (None, None);
        if let Some(mut signing) = self.signing.take() {
            signing.cover_body(&headers);
            let (signed, read) = signing.hold(&mut body, || ()).await.map_err(unreadable)?;
            (signature, held) = (signed, Some(read));
        }
        let none = HeaderMap::new();
        let request_headers = self.head.map_or(&none, |head| &head.headers);
        let mut fields = responder.fields(status);
        let policy = ResponsePolicy { route: self.route, request_headers, request_id: &self.id };
        policy.write(&headers, std::iter::empty(), signature, &mut fields);
        responder
            .start(status, fields, Some(body.length), body.length == 0)
            .map_err(Refusal::client)?;
        let sent = match &mut held {
            Some(held) => pump(&mut held.then(&mut body), responder, || ()).await,
            None => pump(&mut body, responder, || ()).await,
        };
        sent.map_err(|broken| match broken {
            Broken::Source(error) => unreadable(error),
            Broken::Sink(error) => Refusal::client(error),
        })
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
