//! Verifies an ID token (OpenID Connect Core section 3.1.3.7).

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value as Json;

use super::session::IdToken;
use crate::auth::jose::jwks::Jwks;
use crate::auth::jose::key_set::key_id;
use crate::auth::schemes::jwt::claims::{in_seconds, seconds};
use crate::auth::schemes::jwt::token::{Token, object};
use crate::auth::verdict::{Reason, Rejection};

/// Seconds by which the provider's clock may differ from the gateway's.
const LEEWAY: i64 = 60;
/// A token that names no key is tried on no more than this many.
const MAX_TRIED: usize = 16;

pub struct Expected<'a> {
    pub issuer: &'a str,
    pub client_id: &'a str,
    pub now: i64,
}

/// What ties a token to the browser that waits for it.
pub enum Binding {
    Nonce(String),
    /// After a refresh it must name the same person (section 12.2).
    Subject(Json),
}

/// Returns the token, and for how many seconds it was issued.
pub fn verify(
    text: &str,
    jwks: &Jwks,
    expected: &Expected,
    binding: &Binding,
) -> Result<(IdToken, i64), Rejection> {
    let token = Token::split(text.as_bytes())?;
    let decode = |part: &[u8]| URL_SAFE_NO_PAD.decode(part).unwrap_or_default();
    let header: Json = object(&decode(token.header), "header")?;
    let algorithm = header["alg"].as_str().unwrap_or_default();
    if header.get("crit").is_some() || algorithm == "none" || algorithm.starts_with("HS") {
        return Err(Reason::BadSignature
            .because("the ID token needs a signature by a published key, and no `crit`"));
    }
    let (kid, keys) = (key_id(header.get("kid")), jwks.current());
    let keys = keys.iter().flat_map(|set| &set.keys);
    let signature = decode(token.signature);
    let mut keys = keys.filter(|key| key.matches(kid.as_deref(), algorithm)).take(MAX_TRIED);
    if !keys.any(|key| key.verify(algorithm, token.signed, &signature)) {
        return Err(Reason::UnknownKey.because("no key of the issuer has signed the ID token"));
    }
    let payload = decode(token.payload);
    let lasts = check_claims(&object(&payload, "payload")?, expected, binding)?;
    let [header, payload, signature] = [token.header, &payload, token.signature]
        .map(|part| String::from_utf8_lossy(part).into_owned());
    Ok((IdToken { header, payload, signature }, lasts))
}

/// The person can edit the URL that asks for `max_age`, so only the token shows that it was obeyed.
pub fn check_auth_time(token: Option<&IdToken>, earliest: i64) -> Result<(), Rejection> {
    let time = token.and_then(|token| seconds(token.claims().get("auth_time")?));
    match time.is_some_and(|time| in_seconds(time) as i64 >= earliest - LEEWAY) {
        true => Ok(()),
        false => Err(Reason::Policy.because("the ID token has no `auth_time` within `max_age`")),
    }
}

fn check_claims(claims: &Json, expected: &Expected, binding: &Binding) -> Result<i64, Rejection> {
    let &Expected { issuer, client_id, now } = expected;
    let refuse = |detail| Err(Reason::Policy.because(detail));
    // Google documents a second spelling.
    let is_google =
        issuer == "https://accounts.google.com" && claims["iss"] == "accounts.google.com";
    if claims["iss"] != issuer && !is_google {
        return refuse("the ID token's `iss` is not the source's `issuer`");
    }
    let audience = &claims["aud"];
    let is_named = audience == client_id
        || audience.as_array().is_some_and(|all| all.iter().any(|one| one == client_id));
    if !is_named || !(claims["azp"].is_null() || claims["azp"] == client_id) {
        return refuse("the ID token's `aud` or `azp` is not the source's `client_id`");
    }
    let subject = &claims["sub"];
    if !subject.is_number() && subject.as_str().is_none_or(str::is_empty) {
        return refuse("the ID token has no `sub`");
    }
    match binding {
        Binding::Nonce(nonce) if claims["nonce"] != nonce.as_str() => {
            return refuse("the ID token's `nonce` is not that of this sign-in");
        }
        Binding::Subject(known) if subject != known => {
            return refuse("the new ID token names another person");
        }
        _ => {}
    }
    let time = |name: &str| seconds(&claims[name]).map(|time| in_seconds(time) as i64);
    let Some(expiry) = time("exp") else { return refuse("the ID token has no `exp`") };
    if expiry <= now - LEEWAY {
        return Err(Reason::Expired.because("the ID token has expired; check the clocks"));
    }
    if time("nbf").is_some_and(|start| start > now + LEEWAY) {
        return Err(Reason::NotYetValid.because("the ID token is not valid yet; check the clocks"));
    }
    Ok(expiry.saturating_sub(time("iat").unwrap_or(now)))
}
