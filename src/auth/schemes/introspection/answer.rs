//! Reads an issuer's answer about a token (RFC 7662 section 2.2).

use http::StatusCode;
use jiff::Timestamp;
use serde_json::Value as Json;

use crate::auth::binding::Confirmation;
use crate::auth::callout::Answer;
use crate::auth::claims::policy::{ClaimPolicy, Principal};
use crate::auth::schemes::jwt::claims::{USUAL_EARLY_LEEWAY, in_seconds, seconds};
use crate::auth::verdict::{Reason, Rejection, Subject, Verified};
use crate::settings::{List, Table, decode_text, keys};

keys! {
    pub mod keys {
        /// The `iss` in the issuer's answer must be one of these.
        issuer: List<String> = described("any");
        /// The `aud` in the issuer's answer must name one of these.
        audience: List<String> = described("any");
    }
}

/// A token for a program names no user.
const USUAL_SUBJECTS: [&str; 3] = ["sub", "username", "client_id"];
/// Issuers call their other tokens active too, and name the kind in one of these members.
const KIND_MEMBERS: [&str; 3] = ["token_type", "token_use", "typ"];
const OTHER_KINDS: [&str; 5] = ["refresh", "refresh_token", "offline", "id", "id_token"];

pub struct AnswerRules {
    issuers: Vec<String>,
    audiences: Vec<String>,
    pub policy: ClaimPolicy,
}

/// An active token that has passed the source's rules.
#[derive(Clone)]
pub struct Active {
    pub principal: Principal,
    pub confirmation: Confirmation,
    not_before: Option<i64>,
    expires_at: Option<i64>,
}

/// The token's claims, or `None` if it is not active.
pub fn claims_in(answer: &Answer) -> Result<Option<Json>, Rejection> {
    let unusable = |why: String| Err(Reason::Unavailable.because(why));
    match answer.status {
        StatusCode::OK => {}
        status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
            return unusable(format!(
                "the issuer answered {status}; check `client_id`, `client_secret` and `client_auth`"
            ));
        }
        status => return unusable(format!("the issuer answered {status}")),
    }
    let text = decode_text(&answer.body).unwrap_or_default();
    let json: Json = serde_json::from_str(&text).unwrap_or_default();
    // Some issuers write the word in quotes.
    match json["active"].as_bool().or_else(|| json["active"].as_str()?.parse().ok()) {
        Some(is_active) => Ok(is_active.then_some(json)),
        None => unusable("the issuer's answer is not JSON with `active`".into()),
    }
}

impl AnswerRules {
    pub fn load(table: &mut Table) -> Self {
        Self {
            issuers: table.optional(&keys::issuer).unwrap_or_default().0,
            audiences: table.optional(&keys::audience).unwrap_or_default().0,
            policy: ClaimPolicy::load(table),
        }
    }

    pub fn usual_claims(&self, subject: Option<&Subject>) -> serde_json::Map<String, Json> {
        self.policy.usual_claims(subject, &self.issuers, &self.audiences)
    }

    pub fn check(&self, claims: Json, keep_claims: bool) -> Result<Active, Rejection> {
        let refuse = |detail| Err(Reason::Policy.because(detail));
        let is = |member: &str, word: &str| {
            claims[member].as_str().is_some_and(|text| text.eq_ignore_ascii_case(word))
        };
        if KIND_MEMBERS.iter().any(|member| OTHER_KINDS.iter().any(|kind| is(member, kind))) {
            return refuse("the token is a refresh token or an ID token");
        }
        if is("token_type", "DPoP") && claims["cnf"]["jkt"].is_null() {
            return refuse("the token is a DPoP token, and the answer names no key in `cnf`");
        }
        if !names_one_of(&claims["iss"], &self.issuers) {
            return refuse("`iss` is not the source's `issuer`");
        }
        if !names_one_of(&claims["aud"], &self.audiences) {
            return refuse("`aud` is not the source's `audience`");
        }
        let time = |name: &str| match &claims[name] {
            Json::Null => Ok(None),
            claim => (seconds(claim).map(|time| Some(in_seconds(time) as i64))).ok_or_else(|| {
                Reason::Policy.because(format!("the answer's `{name}` is not a time"))
            }),
        };
        Ok(Active {
            not_before: time("nbf")?,
            expires_at: time("exp")?,
            confirmation: Confirmation::read(&claims["cnf"]),
            principal: self.policy.apply(claims, &USUAL_SUBJECTS, keep_claims)?,
        })
    }
}

impl Active {
    /// Checks the times on each use, so that no cached answer outlives `exp`.
    pub fn at(self, now: Timestamp) -> Result<Verified, Rejection> {
        let (now, early) = (now.as_second(), USUAL_EARLY_LEEWAY.as_secs() as i64);
        if let Some(past @ 0..) = self.expires_at.map(|end| now.saturating_sub(end)) {
            return Err(Reason::Expired.because(format!("`exp` passed {past} s ago")));
        }
        match self.not_before.map(|start| start.saturating_sub(now)) {
            Some(ahead) if ahead > early => {
                Err(Reason::NotYetValid.because(format!("`nbf` is {ahead} s ahead")))
            }
            _ => Ok(self.principal.verified(self.expires_at)),
        }
    }
}

/// Anything passes an empty list.
fn names_one_of(claim: &Json, allowed: &[String]) -> bool {
    let named = claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice);
    allowed.is_empty() || named.iter().any(|name| allowed.iter().any(|one| name == one))
}
