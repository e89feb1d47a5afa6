//! The checks that a request must pass, and the permit that proves that it has.

use std::ops::Deref;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use smol_str::SmolStr;

use super::authenticate::{Authenticated, Lifetime, authenticate};
use super::challenges::add_token_error;
use super::limits::Limiter;
use super::network::check_network;
use super::other_routes::{blame_path, check_other_routes};
use super::overrides::check_route;
use crate::auth::{
    Caller, Identity, KeyInfo, KeyRef, Nonce, Pending, Reason, ResponseSigner, Subject,
};
use crate::config::{Config, Mode, Route};
use crate::http::body::{boxed, rarely};
use crate::http::downstream::Downstream;
use crate::http::message::BodyLength;
use crate::http::slots::Slot;
use crate::pipeline::gateway::Gateway;
use crate::pipeline::inspect::Inspected;
use crate::proxy::held::{MAX_HELD_BODY, fill, open_spool};
use crate::proxy::provisional::Provisional;
use crate::refusal::{Cause, Refusal};
use crate::store::{Claim, Spool, Watch};

/// The right to be served. Only [`Admission::admit`] can make one, and nothing is dispatched
/// without one.
pub struct Permit(Box<Caller>);

/// The checks of one request. Proxying, forward auth, shadow mode and `explain` all use it.
pub struct Admission<'a> {
    gateway: &'a Gateway,
    config: &'a Config,
    route: &'a Route,
    request: &'a Inspected<'a>,
    provisional: &'a Provisional<'a>,
    /// The time at which the credentials are judged.
    pub time: Timestamp,
    // The rest is what the checks leave behind, whether or not the request passes.
    /// Whom the headers named.
    pub identity: Option<Identity>,
    /// The name of the key that verified them, if the log is on.
    pub key: Option<SmolStr>,
    /// The sources that admit the request together with the one that names the caller.
    pub other_sources: Vec<Subject>,
    pub lifetime: Lifetime,
    /// The key of a signature that could not be verified without the body.
    pub late_key: Option<Arc<KeyInfo>>,
    /// As much of the body as was read.
    pub held: Option<Spool>,
    pub response_signer: Option<Box<dyn ResponseSigner>>,
    /// What a shadow route would have answered.
    pub excused: Option<Refusal>,
}

impl<'a> Admission<'a> {
    pub fn new(
        gateway: &'a Gateway,
        config: &'a Config,
        route: &'a Route,
        request: &'a Inspected<'a>,
        provisional: &'a Provisional<'a>,
        time: Timestamp,
    ) -> Self {
        Self {
            gateway,
            config,
            route,
            request,
            provisional,
            time,
            identity: None,
            key: None,
            other_sources: Vec::new(),
            lifetime: Lifetime::default(),
            late_key: None,
            held: None,
            response_signer: None,
            excused: None,
        }
    }

    /// A shadow route admits what fails the checks, as a request from nobody.
    pub async fn admit(&mut self, client: &mut Downstream<'_>) -> Result<Permit, Refusal> {
        let limiter = Limiter::new(self.gateway, self.route, self.request.client);
        let caller = match self.check(&limiter, client).await {
            Ok(caller) => caller,
            Err(refusal) if self.route.shadow && !client.body.broken => {
                check_route(self.config, self.route, self.request, None, &[])?;
                let _ = limiter.count_failure(&refusal).await;
                self.excused = Some(refusal);
                Box::default()
            }
            Err(refusal) => {
                limiter.count_failure(&refusal).await?;
                return Err(add_token_error(refusal, self.route, self.request));
            }
        };
        if self.route.shadow {
            client.body.limit = u64::MAX;
        }
        Ok(Permit(caller))
    }

    /// The body is checked before the nonces are claimed, so a forgery uses up none.
    async fn check(
        &mut self,
        limiter: &Limiter<'_>,
        client: &mut Downstream<'_>,
    ) -> Result<Box<Caller>, Refusal> {
        limiter.check_failures().await?;
        let verified = self.check_credentials(limiter).await;
        let mut verified = verified.map_err(|why| blame_path(self.route, self.request, why))?;
        if !self.request.other_routes.is_empty() {
            let end = rarely(|| self.check_other_routes(&verified, limiter, client)).await?;
            self.lifetime.add_key(end);
        }
        let lacks_nonce = verified.pending.nonces().iter().any(|(_, nonce)| nonce.is_implied);
        let advise = move |why: Refusal| if lacks_nonce { why.suggest_nonce() } else { why };
        let _watches = match self.prepare_body(&verified, client)? {
            true => boxed(|| self.hold_body(&mut verified, client)).await.map_err(advise)?,
            false => Vec::new(),
        };
        self.check_body_signers(&verified.pending)?;
        let caller = Box::new(self.claim_nonces(&mut verified.pending).await.map_err(advise)?);
        self.response_signer = verified.response_signer.take().filter(|_| self.is_proxied());
        check_allowed(self.route, caller.identity())?;
        limiter.count_request(verified.group, caller.identity()).await?;
        for other in self.request.other_routes.iter().filter(|other| !other.shadow) {
            let limiter = Limiter::new(self.gateway, other, self.request.client);
            rarely(|| limiter.count_request(&[], caller.identity())).await?;
        }
        Ok(caller)
    }

    /// Applies the checks and limits of the routes that the path could also mean. Returns when the
    /// first key that they need expires.
    async fn check_other_routes(
        &self,
        verified: &Authenticated<'_>,
        limiter: &Limiter<'_>,
        client: &mut Downstream<'_>,
    ) -> Result<Option<i64>, Refusal> {
        let Self { gateway, config, request, time, .. } = *self;
        let others = || request.other_routes.iter().filter(|other| !other.shadow);
        for other in others() {
            Limiter::new(gateway, other, request.client).check_failures().await?;
        }
        let Gateway { context, key_fetcher, .. } = gateway;
        let checked = check_other_routes(
            context,
            key_fetcher,
            config,
            request,
            verified,
            time,
            Some(limiter),
        );
        let checked = checked.await;
        if let Err(refusal) = &checked {
            let scope = |route: &'a Route| route.failure_limit.as_ref().map(|limit| &limit.scope);
            for other in others().filter(|other| scope(other) != scope(self.route)) {
                Limiter::new(gateway, other, request.client).count_failure(refusal).await?;
            }
            return checked;
        }
        limiter.end_turn();
        let max_body = others().filter_map(|other| other.max_body).min();
        client.body.restrict(max_body.unwrap_or(u64::MAX)).map_err(Refusal::client)?;
        checked
    }

    async fn check_credentials(
        &mut self,
        limiter: &Limiter<'_>,
    ) -> Result<Box<Authenticated<'a>>, Refusal> {
        let Self { gateway, config, route, request, time, .. } = *self;
        let is_public = route.service().filter(|_| self.is_proxied()).is_some_and(|service| {
            service.is_public(&request.head.method, route.matcher.split(request.path()).1)
        });
        let verified = match is_public {
            true => check_network(route, request).map(|()| Box::default())?,
            false => {
                authenticate(
                    &gateway.context,
                    &gateway.key_fetcher,
                    config,
                    route,
                    request,
                    time,
                    Some(limiter),
                )
                .await?
            }
        };
        limiter.end_turn();
        self.identity = verified.pending.identity.clone();
        if let Some((source, key)) = verified.key.as_ref().filter(|_| gateway.log.is_on()) {
            self.key = key.resolve(&source.properties.keys).first().map(|key| key.name.clone());
        }
        self.other_sources =
            verified.group.iter().skip(1).map(|source| source.name.clone()).collect();
        let expires_at = verified.lifetime.expires_at.filter(|_| route.close_on_expiry);
        self.lifetime = Lifetime { expires_at, ..verified.lifetime };
        Ok(verified)
    }

    /// Limits the body, and answers whether it must be held to be judged.
    fn prepare_body(
        &self,
        verified: &Authenticated,
        client: &mut Downstream,
    ) -> Result<bool, Refusal> {
        let Self { route, request, .. } = *self;
        if !self.is_proxied() {
            check_body_is_seen(request, verified, client)?;
        }
        request.peer.slot.iter().filter(|_| is_proved(verified)).for_each(Slot::keep);
        // A shadow route must know of an oversized body while it can still excuse it.
        let is_measured = route.shadow
            && route.max_body.is_some()
            && request.length == BodyLength::Unknown
            && self.is_proxied()
            && !request.is_grpc();
        let is_held =
            is_measured || (request.length != BodyLength::Empty && verified.pending.needs_body());
        client.body.restrict(body_limit(route, is_held)).map_err(Refusal::client)?;
        Ok(is_held)
    }

    /// Holds the body, and shows it to the signature's check. Until the watches that it returns are
    /// dropped, no other claim of the request's nonces is forgotten.
    async fn hold_body(
        &mut self,
        verified: &mut Authenticated<'_>,
        client: &mut Downstream<'_>,
    ) -> Result<Vec<Watch<'a>>, Refusal> {
        let Self { gateway: Gateway { context, .. }, route, .. } = *self;
        let spool = open_spool(context, is_proved(verified));
        let pending = &mut verified.pending;
        let claims: Vec<_> =
            pending.nonces().iter().map(|&(scheme, nonce)| self.claim_of(scheme, nonce)).collect();
        let watches = claims
            .iter()
            .map(|claim| context.admission_store.watch(claim))
            .collect::<Result<_, _>>()?;
        let spool = self.held.insert(spool);
        let mut holding = pin!(fill(spool, client, |chunk| pending.feed(chunk)));
        let unfit = tokio::select! {
            biased;
            held = &mut holding => return held.map(|()| watches),
            unfit = context.admission_store.watch_shared(&claims) => unfit,
        };
        // A shadow route must not lose the piece that is on its way to the disk.
        if route.shadow {
            holding.await?;
        }
        Err(unfit.into())
    }

    /// Only its body shows which key has signed some requests, such as webhooks.
    fn check_body_signers(&mut self, pending: &Pending) -> Result<(), Refusal> {
        for key in pending.body_signers() {
            if let Some(why) = KeyRef::Shared(key.clone()).lapse(&[], self.time) {
                return Err(Reason::Expired.because(why).into());
            }
            if !self.request.is_review {
                key.record_use(self.time);
            }
            self.lifetime.add_key(key.expires_at);
            self.key.get_or_insert_with(|| key.name.clone());
            self.late_key = pending.awaits_proof().then_some(key);
        }
        Ok(())
    }

    async fn claim_nonces(&self, pending: &mut Pending) -> Result<Caller, Refusal> {
        let claim = |scheme, nonce: Nonce| async move {
            let claim = self.claim_of(scheme, nonce);
            match nonce.provisional {
                true => rarely(|| self.lease(claim)).await,
                false => Ok(self.gateway.context.admission_store.claim(claim).await?),
            }
        };
        pending.finish(claim).await
    }

    async fn lease(&self, claim: Claim) -> Result<(), Refusal> {
        // A repeat gets a 2xx, which a caller who is not allowed must not.
        check_allowed(self.route, self.identity.as_ref())?;
        // A built-in service has no time limit, and its lease is renewed until it answers.
        let limit = self.route.upstream().map_or(Duration::ZERO, |to| to.response_timeout);
        Ok(self.provisional.lease(claim, limit).await?)
    }

    fn claim_of(&self, scheme: &'static str, Nonce { id, signed_at, dated, .. }: Nonce) -> Claim {
        let window = self.config.replay_window(scheme).as_secs() as i64;
        let keep_until = signed_at.saturating_add(window);
        Claim { id, scheme: Claim::tag(scheme), signed_at, keep_until, dated }
    }

    fn is_proxied(&self) -> bool {
        self.request.peer.mode == Mode::Proxy
    }
}

impl Deref for Permit {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.0
    }
}

pub fn check_allowed(route: &Route, identity: Option<&Identity>) -> Result<(), Refusal> {
    identity.map_or(Ok(()), |identity| route.access.check_caller(identity))
}

/// A webhook's headers prove nothing, nor does a signature that needs the body's hash.
fn is_proved(verified: &Authenticated) -> bool {
    verified.group.iter().any(|source| !source.properties.needs.body)
        && !verified.pending.awaits_proof()
}

fn body_limit(route: &Route, is_held: bool) -> u64 {
    let when_held = || route.service().map_or(MAX_HELD_BODY, |service| service.max_body());
    route.max_body.unwrap_or_else(|| if is_held { when_held() } else { u64::MAX })
}

/// A proxy that asks for a decision usually keeps the body to itself.
fn check_body_is_seen(
    request: &Inspected,
    verified: &Authenticated,
    client: &Downstream,
) -> Result<(), Refusal> {
    if verified.group.iter().any(|source| source.properties.needs.body) {
        return Err(Cause::BodyUnseen
            .because("a webhook needs a listener that proxies, to see its body and its outcome"));
    }
    if verified.pending.needs_body() && request.length != client.body.length {
        return Err(Cause::BodyUnseen
            .because("the credential speaks for a body that the proxy did not send"));
    }
    Ok(())
}
