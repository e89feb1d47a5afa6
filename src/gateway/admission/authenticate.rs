//! Asks a route's sources about a request, and reconciles their answers.

use http::Method;
use http::header::{CONNECTION, HeaderName};
use jiff::Timestamp;

use crate::auth::{
    Carrier, Coverage, Identity, Pending, Reason, Rejection, ResponseSigner, Verdict, Verified,
};
use crate::config::headers::fold;
use crate::config::{Route, Router, Source};
use crate::gateway::fields::list;
use crate::gateway::inspect::Inspected;
use crate::gateway::refusal::{Cause, Refusal};

/// A request whose headers have passed.
#[derive(Default)]
pub struct Authenticated<'a> {
    pub pending: Pending,
    pub source: Option<&'a Source>,
    pub response_signer: Option<Box<dyn ResponseSigner>>,
}

/// The slow half of a check.
pub type Costly = Box<dyn FnOnce() -> Result<Verified, Rejection> + Send>;

struct Accepted<'a> {
    source: &'a Source,
    carrier: Carrier,
    identity: Identity,
    verified: Verified,
}

/// Any one source admits, but every credential in the request must convince some source.
pub async fn authenticate<
    'a,
    Slow: Future<Output = Result<Result<Verified, Rejection>, Refusal>>,
>(
    router: &Router,
    route: &'a Route,
    request: &Inspected<'_>,
    now: Timestamp,
    run_costly: impl Fn(Costly) -> Slow,
) -> Result<Authenticated<'a>, Refusal> {
    let view = request.for_schemes();
    let mut accepted = Vec::<Accepted>::new();
    let mut rejected = Vec::<(&Source, Carrier, Rejection)>::new();
    for source in &route.sources {
        let Some(carrier) = source.scheme.locate(&view) else { continue };
        if accepted.iter().any(|one| one.carrier == carrier && route.allows(&one.identity)) {
            continue;
        }
        let outcome = match source.scheme.verify(&view, now) {
            Ok(Verdict::Verified(verified)) => Ok(verified),
            Ok(Verdict::Costly(check)) => run_costly(check).await?,
            Err(rejection) => Err(rejection),
        };
        match outcome {
            Ok(mut verified) => {
                let subject = verified.subject.take().unwrap_or_else(|| source.name.clone());
                let identity =
                    Identity { source: source.name.clone(), scheme: source.scheme_name, subject };
                accepted.push(Accepted { source, carrier, identity, verified });
            }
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
        router,
        route,
        request,
        accepted.iter().any(|one| one.verified.coverage.method),
    )?;
    for one in &accepted {
        check_nominations(request, &one.carrier, &one.verified.coverage)?;
    }
    Ok(combine(route, accepted))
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
    for (name, value) in &request.head.headers {
        let overrides = name.as_str().starts_with('x')
            && matches!(
                &*fold(name),
                "x-http-method-override" | "x-http-method" | "x-method-override"
            );
        if !overrides {
            continue;
        }
        let harmless =
            Method::from_bytes(&value.as_bytes().to_ascii_uppercase()).is_ok_and(|method| {
                let routed = router.resolve(request.host, &method, request.path());
                method == request.head.method
                    || (!signed && routed.is_ok_and(|other| std::ptr::eq(other, route)))
            });
        if !harmless {
            return Err(Cause::BadRequest
                .because(format!("{name} would change a method that was signed or routed on")));
        }
    }
    Ok(())
}
