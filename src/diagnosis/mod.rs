//! Finds out why a request is refused, for the operator. [`diagnose`] is the way in.

mod arrival;
mod budget;
mod case;
mod evident;
mod repair;
mod report;
mod search;
mod signature;
mod size;
mod time;
mod wrapping;

use http::header::HOST;

pub use self::arrival::Arrival;
pub use self::case::Case;
pub use self::report::{Diagnosis, SourceReport};
pub use self::search::find_mistakes;
use crate::auth::{Reason, RequestMessage};
use crate::config::{Config, Route, Source};
use crate::http::address::BaseUrl;
use crate::pipeline::{Gateway, dry_run};
use crate::pool::Lane;
use crate::refusal::{Cause, Refusal};

/// Judges a request under the gateway's configuration, as at the time when it arrived, and searches
/// for its client's mistakes.
///
/// It forwards nothing, and neither reads nor changes the gateway's nonces and rate limits, so a
/// request that was refused for one of those passes here. It may call a token's issuer. The search
/// is bounded, and runs in the gateway's pool.
pub async fn diagnose(gateway: &Gateway, arrival: &Arrival) -> Diagnosis {
    diagnose_in_full(gateway, arrival).await.0
}

/// As [`diagnose`], with what each of the route's sources makes of the request.
pub async fn diagnose_in_full(
    gateway: &Gateway,
    arrival: &Arrival,
) -> (Diagnosis, Vec<SourceReport>) {
    let (gateway, message) = (gateway.for_dry_run(), arrival.as_received());
    let (config, now) = (gateway.config.load_full(), arrival.time);
    let trial = match dry_run(&gateway, &config, &message, arrival.client, now).await {
        Ok(trial) => trial,
        Err(refusal) => return (Diagnosis::of_refusal(&refusal), Vec::new()),
    };
    let (route, is_body_known) = (trial.route, arrival.unknown_body.is_none());
    let outcome = match &trial.outcome {
        Ok(caller) => Diagnosis {
            status: 200,
            caller: caller.as_ref().map(ToString::to_string),
            ..Diagnosis::default()
        },
        Err(refusal) if !is_body_known && is_about_body(refusal) => Diagnosis {
            detail: Some("the body was not kept, so its signature cannot be checked".into()),
            ..Diagnosis::of_refusal(refusal)
        },
        Err(refusal) => Diagnosis::of_refusal(refusal),
    };
    let diagnosis =
        Diagnosis { route: Some(route.name.to_string()), shadow: route.shadow, ..outcome };

    let (addresses, sources) = (addresses(&config, route, &message), route.access.sources.clone());
    let is_about_credential =
        |refusal: &Refusal| matches!(refusal.cause, Cause::NoCredential | Cause::Rejected(_));
    let wants_search = trial.outcome.as_ref().is_err_and(is_about_credential);
    let (seen, config) = (trial.seen, config.clone());
    let reader_has_secrets = arrival.reader_has_secrets;
    let work = move || {
        let mut body = Vec::new();
        let _ = seen.read_body(|piece| body.extend_from_slice(piece));
        let body = is_body_known.then_some(&body[..]);
        let case =
            Case { config: &config, message: &seen, body, addresses, now, reader_has_secrets };
        let reports = sources.iter().map(|source| report_on(source, &case)).collect();
        (if wants_search { find_mistakes(&case, &sources) } else { Vec::new() }, reports)
    };
    match gateway.context.pool.in_lane(Lane::Anonymous).run(work).await {
        Ok((mistakes, reports)) => (Diagnosis { mistakes, ..diagnosis }, reports),
        Err(busy) => (Diagnosis::of_refusal(&busy.into()), Vec::new()),
    }
}

fn is_about_body(refusal: &Refusal) -> bool {
    refusal.cause == Cause::Rejected(Reason::BodyMismatch)
}

fn report_on(source: &Source, case: &Case) -> SourceReport {
    let (scheme, request) = (&*source.scheme, case.message.request());
    let outcome = scheme.locate(&request).map(|_| {
        let verified = case.message.verify(scheme, case.now)?;
        Ok(verified.subject.unwrap_or_else(|| source.name.clone()))
    });
    SourceReport {
        name: source.name.clone(),
        scheme: source.kind.name,
        explanation: scheme.explain(&request, case.body.unwrap_or_default()),
        outcome,
    }
}

/// The addresses that the client may have had in mind: the one that it named, one that a proxy
/// reports whether or not it is trusted, the listeners, and the route's upstreams.
fn addresses(config: &Config, route: &Route, message: &RequestMessage) -> Vec<BaseUrl> {
    let header = |name: &str| message.headers.get(name).and_then(|value| value.to_str().ok());
    let named = match header(HOST.as_str()) {
        Some(host) => BaseUrl::parse(&format!("{}://{host}", message.origin.origin().scheme())),
        None => Some(message.origin.clone()),
    };
    let forwarded = header("x-forwarded-host").and_then(|host| {
        BaseUrl::parse(&format!("{}://{host}", header("x-forwarded-proto").unwrap_or("https")))
    });
    let listeners = (config.listeners.iter())
        .filter_map(|listener| BaseUrl::parse(&format!("http://{}", listener.address.tcp()?)));
    let upstreams = route.upstream().into_iter().flat_map(|upstream| &upstream.endpoints);
    let upstreams = upstreams.map(|endpoint| endpoint.url.clone());
    named.into_iter().chain(forwarded).chain(listeners).chain(upstreams).collect()
}
