//! Asks a route's sources about a request, and reconciles their answers.

use std::borrow::Cow;
use std::sync::Arc;

use jiff::Timestamp;
use smallvec::SmallVec;

use super::ask::{ask, certificate_status_for, names_in, refused_by};
use super::limits::Limiter;
use super::network::check_network;
use super::{destination, overrides};
use crate::auth::{
    Carrier, CertificateStatus, Identity, KeyRef, Pending, Reason, Rejection, Request,
    ResponseSigner, Verified,
};
use crate::config::{Access, Config, Route, Source};
use crate::pipeline::inspect::Inspected;
use crate::pipeline::key_sets::KeyFetcher;
use crate::refusal::{Cause, Refusal};
use crate::services::Context;

/// A request whose headers have passed.
#[derive(Default)]
pub struct Authenticated<'a> {
    pub pending: Pending,
    /// The sources that admit it together.
    pub group: &'a [Arc<Source>],
    pub response_signer: Option<Box<dyn ResponseSigner>>,
    pub lifetime: Lifetime,
    /// The key of the credential that names the caller, with its source.
    pub key: Option<(&'a Source, KeyRef)>,
}

/// What can end a credential, apart from a change of keys.
#[derive(Clone, Copy, Default)]
pub struct Lifetime {
    /// The Unix second at which the first of the group's credentials expires.
    pub expires_at: Option<i64>,
    /// The Unix second at which the first of the keys that verified the request expires.
    pub key_expires_at: Option<i64>,
    /// The built-in CA knows the certificate, and so may revoke it.
    pub is_revocable: bool,
}

impl Lifetime {
    pub fn add_key(&mut self, expires_at: Option<i64>) {
        self.key_expires_at = self.key_expires_at.into_iter().chain(expires_at).min();
    }
}

struct Accepted<'a> {
    source: &'a Source,
    carrier: Carrier,
    identity: Identity,
    verified: Verified,
}

/// Any one group admits, but every credential in the request must convince some source.
/// There is no `limiter` for a request that has passed before, or that the operator asks about.
pub async fn authenticate<'a>(
    context: &Context,
    key_fetcher: &KeyFetcher,
    config: &Config,
    route: &'a Route,
    request: &Inspected<'_>,
    now: Timestamp,
    limiter: Option<&Limiter<'_>>,
) -> Result<Box<Authenticated<'a>>, Refusal> {
    check_network(route, request)?;
    overrides::check_single_authorization(request)?;
    let access = &route.access;
    let mut view = Request { wants_claims: config.reads_claims, ..request.for_schemes() };
    view.overrides_method = !config.sign_in_sources.is_empty() && request.overrides_method();
    let mut accepted = Vec::<Accepted>::new();
    let mut is_revocable = false;
    let mut rejected = Vec::<(&Source, Carrier, Rejection)>::new();
    for source in &access.sources {
        let Some(carrier) = source.scheme.locate(&view) else { continue };
        if accepted.iter().any(|one| one.carrier == carrier)
            && matches!(choose(access, &accepted), Some((_, true)))
            // `deny` may know the caller by this source's name for them.
            && (source.properties.asks_issuer || !access.denies_some_of(source))
        {
            continue;
        }
        if config.has_pki {
            view.certificate_status =
                certificate_status_for(context, config, source, &view, now).await?;
        }
        is_revocable |= view.certificate_status == CertificateStatus::Valid;
        match ask(context, key_fetcher, source, request, &view, now, limiter).await? {
            Ok(mut verified) => {
                let subject = verified.subject.take().unwrap_or_else(|| source.name.clone());
                let (scheme, claims) = (source.kind, verified.claims.take());
                let identity = Identity { source: source.name.clone(), scheme, subject, claims };
                accepted.push(Accepted { source, carrier, identity, verified });
            }
            Err(Rejection { reason: Reason::Revoked, .. }) if access.anonymous => {}
            Err(rejection) => rejected.push((source, carrier, rejection)),
        }
    }
    let mut other_names = Vec::new();
    if !accepted.is_empty() && destination::is_named(request) {
        let unasked = unasked_deniers(config, &view, &accepted);
        other_names =
            Box::pin(names_in(context, key_fetcher, config, unasked, request, now, limiter))
                .await?;
    }
    let group = choose(access, &accepted).map_or(&[][..], |(group, _)| group);

    let carriers =
        || accepted.iter().map(|one| &one.carrier).chain(rejected.iter().map(|one| &one.1));
    let members = accepted.iter().filter(|one| is_in(group, one.source)).map(|one| &one.carrier);
    if accepted.len() + rejected.len() > 1 && is_mixed(carriers()) && !is_mixed(members) {
        return Err(Reason::Ambiguous
            .because("there is one credential in a header and another in the query")
            .into());
    }
    // A certificate comes with the connection, not by choice, so an unknown one vetoes nothing.
    rejected.retain(|(_, carrier, _)| match carrier {
        Carrier::Connection if !group.is_empty() => false,
        // So does a cookie, and an old one must not keep a visitor from an open page.
        Carrier::Session if !group.is_empty() || access.anonymous => false,
        _ => !accepted.iter().any(|one| one.carrier.excuses(carrier)),
    });
    let explains_best = |(_, carrier, rejection): &(_, Carrier, Rejection)| {
        (*carrier != Carrier::Connection, *carrier != Carrier::Session, rejection.reason)
    };
    if let Some((source, _, rejection)) = rejected.into_iter().rev().max_by_key(explains_best) {
        return Err(refused_by(source, rejection));
    }
    if group.is_empty() && !access.anonymous {
        return Err(missing(access, &accepted));
    }
    if accepted.iter().any(|one| one.verified.coverage.method) {
        overrides::check_signed_method(request)?;
        if accepted.iter().any(|one| one.verified.bars_query_override) {
            overrides::check_unsigned_query(request)?;
        }
    }
    for one in &accepted {
        overrides::check_nominations(request, &one.carrier, &one.verified.coverage)?;
    }
    let members = accepted.iter().filter(|one| is_in(group, one.source));
    let expires_at = members.filter_map(|one| one.verified.expires_at).min();
    let key_expires_at =
        accepted.iter().filter_map(|it| it.verified.key.as_ref()?.expires_at()).min();
    let mut caller = combine(group, &mut accepted);
    caller.lifetime = Lifetime { expires_at, key_expires_at, is_revocable };
    let mut proved: SmallVec<[_; 2]> = accepted.iter().map(|one| &one.identity).collect();
    // A denied credential names the caller, so that no second one gets them in.
    caller.pending.identity = match proved.iter().find(|one| access.denial(one).is_some()) {
        Some(&denied) => Some(denied.clone()),
        None => identity_of(group, &accepted).map(Cow::into_owned),
    };
    proved.extend(&other_names);
    overrides::check_route(config, route, request, caller.pending.identity.as_ref(), &proved)?;
    let named_by = caller.pending.identity.as_ref().map(|identity| &identity.source);
    drop(proved);
    let naming = accepted.iter_mut().find(|one| Some(&one.source.name) == named_by);
    caller.key = naming.and_then(|one| Some((one.source, one.verified.key.take()?)));
    Ok(caller)
}

/// The further sources that some route would ask about an accepted credential, for its `deny`.
fn unasked_deniers<'c>(
    config: &'c Config,
    view: &Request,
    accepted: &[Accepted],
) -> Vec<&'c Source> {
    let has_accepted =
        |source: &Source| accepted.iter().any(|one| std::ptr::eq(one.source, source));
    let mut found = Vec::<&Source>::new();
    for Route { access, .. } in config.router.routes() {
        if !access.sources.iter().any(|source| has_accepted(source)) {
            continue;
        }
        for source in access.sources.iter().map(|source| &**source) {
            if access.denies_some_of(source)
                && !source.properties.asks_issuer
                && !has_accepted(source)
                && !found.iter().any(|&known| std::ptr::eq(known, source))
                && let Some(carrier) = source.scheme.locate(view)
                && accepted.iter().any(|one| one.carrier == carrier)
            {
                found.push(source);
            }
        }
    }
    found
}

/// Picks among the groups whose sources have all verified, and says whether the route allows that
/// group's caller. An allowed caller comes first, and then any.
fn choose<'a>(access: &'a Access, accepted: &[Accepted]) -> Option<(&'a [Arc<Source>], bool)> {
    let mut chosen = None;
    for group in &access.groups {
        let Some(caller) = identity_of(group, accepted) else { continue };
        if access.allows(&caller) {
            return Some((group, true));
        }
        chosen = chosen.or(Some((&group[..], false)));
    }
    chosen
}

/// The caller of a group whose sources have all verified. The first source names them, and the
/// first that has claims supplies those.
fn identity_of<'a>(group: &[Arc<Source>], accepted: &'a [Accepted]) -> Option<Cow<'a, Identity>> {
    let named_by = |source: &Source| {
        accepted.iter().find(|one| std::ptr::eq(one.source, source)).map(|one| &one.identity)
    };
    let (first, others) = group.split_first()?;
    let mut identity = Cow::Borrowed(named_by(first)?);
    for source in others {
        if let (None, Some(claims)) = (&identity.claims, &named_by(source)?.claims) {
            identity.to_mut().claims = Some(claims.clone());
        }
    }
    Some(identity)
}

fn is_in(group: &[Arc<Source>], source: &Source) -> bool {
    group.iter().any(|member| std::ptr::eq(&**member, source))
}

fn is_mixed<'a>(mut carriers: impl Iterator<Item = &'a Carrier> + Clone) -> bool {
    carriers.clone().any(|one| matches!(one, Carrier::Query | Carrier::Parameter(_)))
        && carriers.any(|one| one.header().is_some())
}

fn missing(access: &Access, accepted: &[Accepted]) -> Refusal {
    let has = |source: &Source| accepted.iter().any(|one| std::ptr::eq(one.source, source));
    let begun = access.groups.iter().find(|group| group.iter().any(|source| has(source)));
    match begun.and_then(|group| group.iter().find(|source| !has(source))) {
        Some(source) => Cause::NoCredential
            .because(format!("the route also requires a credential of `{}`", source.name)),
        None => Cause::NoCredential
            .because("the request has no credential that the route's sources read"),
    }
}

/// Collects the group's headers for the upstream, and the duties of each credential.
fn combine<'a>(group: &'a [Arc<Source>], accepted: &mut [Accepted<'a>]) -> Box<Authenticated<'a>> {
    accepted.sort_by_key(|one| {
        group.iter().position(|member| std::ptr::eq(&**member, one.source)).unwrap_or(usize::MAX)
    });
    let mut all = Box::<Authenticated>::default();
    all.group = group;
    for index in 0..accepted.len() {
        let (earlier, rest) = accepted.split_at_mut(index);
        let Accepted { source, carrier, verified, .. } = &mut rest[0];
        let (is_member, is_repeat) =
            (is_in(group, source), earlier.iter().any(|one| one.carrier == *carrier));
        if is_member || (*carrier == Carrier::Connection && !is_repeat && !group.is_empty()) {
            let known = &mut all.pending.asserted;
            verified.asserted.retain(|(name, _)| !known.iter().any(|(taken, _)| taken == name));
            known.append(&mut verified.asserted);
        }
        if is_member || !is_repeat {
            // Two sources that read one credential may give one nonce.
            let nonce = verified.nonce.filter(|nonce| {
                !all.pending.nonces().iter().any(|(_, known)| known.id == nonce.id)
            });
            all.pending.add_duties(source.kind.name, verified.body.take(), nonce);
            all.response_signer = all.response_signer.take().or(verified.response_signer.take());
        }
    }
    all
}
