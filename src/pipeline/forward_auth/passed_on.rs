//! The listener cannot remove a header, so it refuses what a proxy listener would have removed.

use http::{HeaderName, HeaderValue};

use super::question;
use crate::config::steering::{self, Kind};
use crate::http::message::fold;
use crate::pipeline::inspect::{Reach, respells_credential};
use crate::refusal::{Cause, Refusal};

/// Every snippet overwrites these on the way to the upstream.
const OVERWRITTEN: [&str; 3] = ["x-auth-source", "x-auth-scheme", "x-auth-subject"];

/// ingress-nginx, Traefik and Envoy add these to their own questions.
const PROXIES_OWN: [&str; 5] = [
    "x-auth-request-redirect",
    "x-forwarded-server",
    "x-forwarded-client-cert",
    "x-forwarded-tls-client-cert",
    "x-forwarded-tls-client-cert-info",
];

/// An `X-Auth-*` name that ends in one of these words carries a proof for the application to
/// check. Any other may state an identity that the application believes.
const PROOF_WORDS: [&str; 16] = [
    "token",
    "key",
    "apikey",
    "secret",
    "password",
    "pass",
    "signature",
    "sign",
    "hmac",
    "nonce",
    "timestamp",
    "otp",
    "code",
    "session",
    "ticket",
    "jwt",
];

/// Refuses a caller's header that the proxy would pass on, and that could mislead the upstream.
pub fn check(reach: Reach) -> Result<(), Refusal> {
    let mut headers = reach.request.head.headers.iter();
    match headers.find(|(name, value)| !is_harmless(reach, name, value)) {
        Some((name, _)) => Err(Cause::BadRequest.because(format!(
            "the proxy would pass on {name}, which an upstream could take for the path, method, \
             host or identity"
        ))),
        None => Ok(()),
    }
}

fn is_harmless(reach: Reach, name: &HeaderName, value: &HeaderValue) -> bool {
    let Reach { config, route, request } = reach;
    let (plain, folded) = (name.as_str(), fold(name));
    if config.asserted_headers.contains(&folded) {
        let mut sources = route.access.sources.iter();
        return sources.any(|source| source.properties.credential_header.as_ref() == Some(name))
            || (value.is_empty() && folded == plain);
    }
    if route.kept_headers.iter().any(|kept| fold(kept) == folded) {
        return route.kept_headers.contains(name);
    }
    if reach.forges_certificate(name, &folded) {
        return false;
    }
    if folded != plain
        && (question::is_read(&folded) || respells_credential(route, request, &folded))
    {
        return false;
    }
    let Some(kind) = Kind::of(&folded) else { return true };
    if question::is_read(plain) || OVERWRITTEN.contains(&plain) || PROXIES_OWN.contains(&plain) {
        return true;
    }
    match kind {
        Kind::Identity | Kind::Gateway if value.is_empty() && folded == plain => true,
        Kind::Gateway if folded.starts_with("x-auth-") => {
            !folded.starts_with("x-auth-hawk-")
                && folded.rsplit('-').next().is_some_and(|word| PROOF_WORDS.contains(&word))
        }
        // The snippets clear the fingerprint, so it comes from a proxy that vouches for clients.
        Kind::Gateway => {
            folded == plain
                && request.head.headers.contains_key("x-ssl-client-sha1")
                && config.sources.iter().any(|source| source.kind.uses_certificate())
        }
        Kind::Prefix | Kind::Internal | Kind::Identity => false,
        // A proxy may have written these, so they are judged by their value.
        Kind::Path | Kind::Mount | Kind::Host | Kind::Method => {
            (plain.starts_with("x-forwarded-") || plain.starts_with("x-envoy-"))
                && folded == plain
                && reach.stays(name, kind)
        }
        Kind::Override => true,
        // A proxy clears or sets these under their usual spelling only.
        Kind::Scheme | Kind::Address => {
            (folded == plain || steering::is_spelled_as_listed(plain)) && reach.stays(name, kind)
        }
    }
}
