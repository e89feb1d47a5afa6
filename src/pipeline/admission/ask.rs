//! Gets one source's answer about a request, with the lookups and calls that it needs.

use std::sync::Arc;

use jiff::Timestamp;

use super::limits::Limiter;
use crate::auth::{
    CertificateLookup, CertificateStatus, Identity, Jwks, Reason, Rejection, Request, Subject,
    Verdict, Verified, cookies,
};
use crate::config::{Config, Source};
use crate::pipeline::inspect::Inspected;
use crate::pipeline::key_sets::KeyFetcher;
use crate::refusal::{Cause, Refusal};
use crate::services::Context;

/// Whom each of `sources` takes the caller for. Those that reject the credential are left out.
pub async fn names_in(
    context: &Context,
    key_fetcher: &KeyFetcher,
    config: &Config,
    sources: Vec<&Source>,
    request: &Inspected<'_>,
    now: Timestamp,
    limiter: Option<&Limiter<'_>>,
) -> Result<Vec<Identity>, Refusal> {
    let (mut view, mut names) = (request.for_schemes(), Vec::new());
    for source in sources {
        view.certificate_status =
            certificate_status_for(context, config, source, &view, now).await?;
        let answer = ask(context, key_fetcher, source, request, &view, now, limiter).await?;
        let Ok(verified) = answer else { continue };
        let subject = verified.subject.unwrap_or_else(|| source.name.clone());
        names.push(Identity {
            source: source.name.clone(),
            scheme: source.kind,
            subject,
            claims: None,
        });
    }
    Ok(names)
}

/// Whom one source takes the caller for, whatever the route, and when their key expires.
pub async fn subject_in(
    context: &Context,
    key_fetcher: &KeyFetcher,
    config: &Config,
    source: &Source,
    request: &Inspected<'_>,
    now: Timestamp,
) -> Result<(Subject, Option<i64>), Refusal> {
    let mut view = request.for_schemes();
    source
        .scheme
        .locate(&view)
        .ok_or_else(|| Cause::NoCredential.because("its source no longer reads it"))?;
    view.certificate_status = certificate_status_for(context, config, source, &view, now).await?;
    let verified = ask(context, key_fetcher, source, request, &view, now, None).await?;
    let Verified { subject, key, .. } =
        verified.map_err(|rejection| refused_by(source, rejection))?;
    Ok((subject.unwrap_or_else(|| source.name.clone()), key.and_then(|key| key.expires_at())))
}

pub async fn certificate_status_for(
    context: &Context,
    config: &Config,
    source: &Source,
    view: &Request<'_>,
    now: Timestamp,
) -> Result<CertificateStatus, Refusal> {
    match source.scheme.certificate_to_look_up(view).filter(|_| config.has_pki) {
        Some(lookup) => Box::pin(certificate_status(context, lookup, now)).await,
        None => Ok(CertificateStatus::Unknown),
    }
}

/// One source's answer. An unknown key may be one that its issuer has just published.
pub async fn ask(
    context: &Context,
    key_fetcher: &KeyFetcher,
    source: &Source,
    request: &Inspected<'_>,
    view: &Request<'_>,
    now: Timestamp,
    limiter: Option<&Limiter<'_>>,
) -> Result<Result<Verified, Rejection>, Refusal> {
    let mut may_fetch = true;
    loop {
        let outcome = match source.scheme.verify(view, now) {
            Ok(Verdict::Verified(verified)) => Ok(verified),
            Ok(unfinished) => {
                Box::pin(finish(context, key_fetcher, request, unfinished, limiter)).await?
            }
            Err(rejection) => Err(rejection),
        };
        match &outcome {
            Ok(verified) => return Ok(use_key(source, verified, request, now).and(outcome)),
            Err(Rejection { reason, .. })
                if may_fetch && let Some(jwks) = lacking_key_set(source, view, *reason) =>
            {
                may_fetch = false;
                Box::pin(key_fetcher.refresh(jwks, jwks.cooldown)).await
            }
            Err(_) => return Ok(outcome),
        }
    }
}

/// The key set whose next fetch might undo a refusal.
fn lacking_key_set<'a>(source: &'a Source, view: &Request, why: Reason) -> Option<&'a Arc<Jwks>> {
    let directory = || source.scheme.directories_to_fetch(view).pop();
    match why {
        Reason::UnknownKey => source.properties.jwks.as_ref().or_else(directory),
        Reason::Unavailable => directory(),
        _ => None,
    }
}

/// Refuses a key that has expired, and notes the use of any other.
fn use_key(
    source: &Source,
    verified: &Verified,
    request: &Inspected,
    now: Timestamp,
) -> Result<(), Rejection> {
    let listed = &source.properties.keys;
    verified.check_key(listed, now)?;
    if let Some(key) = verified.key.as_ref().filter(|_| !request.is_review) {
        key.resolve(listed).iter().for_each(|key| key.record_use(now));
    }
    Ok(())
}

/// Does the slow work and makes the calls that a scheme has asked for.
async fn finish(
    context: &Context,
    key_fetcher: &KeyFetcher,
    request: &Inspected<'_>,
    mut verdict: Verdict,
    limiter: Option<&Limiter<'_>>,
) -> Result<Result<Verified, Rejection>, Refusal> {
    loop {
        let next = match (verdict, limiter) {
            (Verdict::Verified(verified), _) => return Ok(Ok(verified)),
            (Verdict::Costly(check), Some(limiter)) => return limiter.run_slow(check).await,
            (Verdict::Costly(check), None) => return Ok(context.pool.run(check).await?),
            (Verdict::Renewal(callout, resume), _) => {
                key_fetcher.renewals.claim(&context.admission_store, &callout).await?;
                Ok(Verdict::Callout(callout, resume))
            }
            (Verdict::Renewed(lines, outcome), _) => {
                cookies::add_session(&mut request.set_cookies.lock(), lines);
                return Ok(outcome);
            }
            (Verdict::Callout(callout, resume), _) => {
                let answer =
                    key_fetcher.callouts.run(*callout, limiter.map(Limiter::address)).await;
                resume(answer.as_deref().map_err(Rejection::clone))
            }
        };
        match next {
            Ok(next) => verdict = next,
            Err(rejection) => return Ok(Err(rejection)),
        }
    }
}

pub fn refused_by(source: &Source, rejection: Rejection) -> Refusal {
    let jwks = source.properties.jwks.as_ref().filter(|_| rejection.reason == Reason::UnknownKey);
    let refusal = match jwks.and_then(|jwks| jwks.outage()) {
        Some(why) => Cause::KeysUnavailable.because(why),
        None => rejection.into(),
    };
    refusal.with_source(&source.name, source.kind)
}

/// Asked for each request, so a revocation also reaches connections that are open.
pub async fn certificate_status(
    context: &Context,
    lookup: CertificateLookup,
    now: Timestamp,
) -> Result<CertificateStatus, Refusal> {
    let (sha1, issued) = match lookup {
        CertificateLookup::Fingerprint(sha1) => {
            (sha1, context.records.certificate_by_fingerprint(&hex::encode(sha1)).await?)
        }
        CertificateLookup::Certificate { sha1, serial, expires_at } => {
            let issued = context.records.certificate_by_serial(&format!("{serial:032x}")).await?;
            // Another gateway's CA counts its serials from 1 too.
            (sha1, issued.filter(|issued| issued.expires_at == expires_at))
        }
    };
    Ok(match issued {
        Some(issued) if issued.revoked_at.is_some() => CertificateStatus::Revoked,
        Some(issued)
            if issued.fingerprint == hex::encode(sha1) && issued.expires_at >= now.as_second() =>
        {
            CertificateStatus::Valid
        }
        _ => CertificateStatus::Unknown,
    })
}
