//! Asks a route's sources about a request, and reconciles their answers.

use http::Method;
use http::header::{CONNECTION, HeaderName};
use jiff::Timestamp;

use crate::auth::{
    Carrier, Coverage, Identity, Pending, Reason, Rejection, ResponseSigner, Standing, Verdict,
    Verified,
};
use crate::config::headers::fold;
use crate::config::{Config, Route, Router, Source};
use crate::gateway::fields::list;
use crate::gateway::inspect::Inspected;
use crate::refusal::{Cause, Refusal};
use crate::services::Context;

/// A request whose headers have passed.
#[derive(Default)]
pub struct Authenticated<'a> {
    pub pending: Pending,
    pub source: Option<&'a Source>,
    pub response_signer: Option<Box<dyn ResponseSigner>>,
}

struct Accepted<'a> {
    source: &'a Source,
    carrier: Carrier,
    identity: Identity,
    verified: Verified,
}

/// Any one source admits, but every credential in the request must convince some source.
pub async fn authenticate<'a>(
    context: &Context,
    config: &Config,
    route: &'a Route,
    request: &Inspected<'_>,
    now: Timestamp,
) -> Result<Authenticated<'a>, Refusal> {
    let mut view = request.for_schemes();
    let mut accepted = Vec::<Accepted>::new();
    let mut rejected = Vec::<(&Source, Carrier, Rejection)>::new();
    for source in &route.sources {
        let Some(carrier) = source.scheme.locate(&view) else { continue };
        if accepted.iter().any(|one| one.carrier == carrier && route.allows(&one.identity)) {
            continue;
        }
        view.standing = match source.scheme.certificate_to_look_up(&view).filter(|_| config.has_pki)
        {
            Some(sha1) => Box::pin(standing(context, sha1, now)).await?,
            None => Standing::Unknown,
        };
        let outcome = match source.scheme.verify(&view, now) {
            Ok(Verdict::Verified(verified)) => Ok(verified),
            Ok(Verdict::Costly(check)) => context.pool.run(check).await?,
            Err(rejection) => Err(rejection),
        };
        match outcome {
            Ok(mut verified) => {
                let subject = verified.subject.take().unwrap_or_else(|| source.name.clone());
                let identity =
                    Identity { source: source.name.clone(), scheme: source.scheme_name, subject };
                accepted.push(Accepted { source, carrier, identity, verified });
            }
            Err(Rejection { reason: Reason::Revoked, .. }) if route.anonymous => {}
            Err(rejection) => rejected.push((source, carrier, rejection)),
        }
    }

    let carriers =
        || accepted.iter().map(|one| &one.carrier).chain(rejected.iter().map(|one| &one.1));
    if carriers().any(|one| *one == Carrier::Query)
        && carriers().any(|one| matches!(one, Carrier::Header(_)))
    {
        return Err(Reason::Ambiguous
            .because("there is one credential in a header and another in the query")
            .into());
    }
    // A certificate comes with the connection, not by choice, so an unknown one vetoes nothing.
    rejected.retain(|(_, carrier, _)| match carrier {
        Carrier::Connection => accepted.is_empty(),
        _ => !accepted.iter().any(|one| one.carrier == *carrier),
    });
    let explains_best = |(_, carrier, rejection): &(_, Carrier, Rejection)| {
        (*carrier != Carrier::Connection, rejection.reason)
    };
    if let Some((source, _, rejection)) = rejected.into_iter().rev().max_by_key(explains_best) {
        return Err(Refusal {
            source: Some((source.name.clone(), source.scheme_name)),
            ..rejection.into()
        });
    }
    if accepted.is_empty() && !route.anonymous {
        return Err(Cause::NoCredential
            .because("the request has no credential that the route's sources read"));
    }

    check_method_override(
        &config.router,
        route,
        request,
        accepted.iter().any(|one| one.verified.coverage.method),
    )?;
    for one in &accepted {
        check_nominations(request, &one.carrier, &one.verified.coverage)?;
    }
    Ok(combine(route, accepted))
}

/// Asked for each request, so a revocation also reaches connections that are open.
async fn standing(context: &Context, sha1: [u8; 20], now: Timestamp) -> Result<Standing, Refusal> {
    Ok(match context.records.certificate_by_fingerprint(&hex::encode(sha1)).await? {
        Some(issued) if issued.revoked_at.is_some() => Standing::Revoked,
        Some(issued) if issued.expires_at >= now.as_second() => Standing::Valid,
        _ => Standing::Unknown,
    })
}

/// The first allowed identity speaks for the request. The duties of each credential still apply.
fn combine<'a>(route: &Route, mut accepted: Vec<Accepted<'a>>) -> Authenticated<'a> {
    if let Some(chosen) = accepted.iter().position(|one| route.allows(&one.identity)) {
        accepted.swap(0, chosen);
    }
    let mut all = Authenticated::default();
    let mut carriers = Vec::new();
    for Accepted { source, carrier, identity, verified } in accepted {
        if all.source.is_none() {
            (all.source, all.pending.identity) = (Some(source), Some(identity));
            all.pending.asserted = verified.asserted;
        } else if carriers.contains(&carrier) {
            continue;
        } else if carrier == Carrier::Connection {
            all.pending.asserted.extend(verified.asserted);
        }
        carriers.push(carrier);
        all.pending.add_duties(source.scheme_name, verified.body, verified.nonce);
        all.response_signer = all.response_signer.or(verified.response_signer);
    }
    all
}

/// A header named in `Connection` is not forwarded, so naming one would edit a signed request.
fn check_nominations(
    request: &Inspected,
    carrier: &Carrier,
    coverage: &Coverage,
) -> Result<(), Refusal> {
    let credential = if let Carrier::Header(name) = carrier { Some(name) } else { None };
    let nominated = |name: &&HeaderName| {
        list(&request.head.headers, CONNECTION).any(|item| item.eq_ignore_ascii_case(name.as_ref()))
    };
    match coverage.headers.iter().chain(credential).find(nominated) {
        Some(name) => {
            Err(Cause::BadRequest.because(format!("Connection names the verified header {name}")))
        }
        None => Ok(()),
    }
}

/// Many frameworks obey these headers, which would undo a signed method or a route's `methods`.
fn check_method_override(
    router: &Router,
    route: &Route,
    request: &Inspected,
    signed: bool,
) -> Result<(), Refusal> {
    let overrides = |name: &HeaderName| {
        name.as_str().starts_with('x')
            && matches!(
                &*fold(name),
                "x-http-method-override" | "x-http-method" | "x-method-override"
            )
    };
    let mut lines = request.head.headers.iter().filter(|(name, _)| overrides(name));
    let Some((name, value)) = lines.next() else { return Ok(()) };
    let same_route = |method| {
        router
            .resolve(request.host, method, request.path())
            .is_ok_and(|other| std::ptr::eq(other, route))
    };
    let method = Method::from_bytes(&value.as_bytes().to_ascii_uppercase());
    match method
        .as_ref()
        .is_ok_and(|method| method == request.head.method || (!signed && same_route(method)))
        && lines.all(|(_, other)| other == value)
    {
        true => Ok(()),
        false => Err(Cause::BadRequest
            .because(format!("{name} would change a method that was signed or routed on"))),
    }
}
