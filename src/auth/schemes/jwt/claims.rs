//! What a source requires of the claims in a token whose signature is valid (RFC 7519 section 4).

use std::ops::RangeInclusive;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Deserializer};
use serde_json::Value as Json;

use super::token;
use crate::auth::binding::Confirmation;
use crate::auth::claims::policy::{ClaimPolicy, Principal, subject};
use crate::auth::encoding::decimal;
use crate::auth::keys::KeyRef;
use crate::auth::parts::{Time, quoted};
use crate::auth::verdict::{Reason, Rejection, Subject, Verified};
use crate::settings::{List, Table, keys};

keys! {
    pub mod keys {
        /// The token's `iss` must be one of these. With no `key` or `jwks_url`, the keys are found
        /// through the issuer's discovery document.
        issuer: List<String>;
        /// The token's `aud` must name one of these. If this is not set, a token that has `aud` is
        /// refused.
        audience: List<String>;
        /// A token is refused once its `iat` is older than this. If this is not set, the token must
        /// have `exp`.
        max_age: Duration;
        /// Allows for this much clock difference when `exp`, `nbf` and `iat` are checked.
        leeway: Duration = described("5 s on `nbf` and a future `iat`, and none on `exp`");
    }
}

/// A new token is used at once, so an issuer whose clock is a little ahead would lock callers out.
pub const USUAL_EARLY_LEEWAY: Duration = Duration::from_secs(5);

pub struct ClaimRules {
    max_age: Option<Duration>,
    /// For a token that has lapsed, and for one that is not valid yet.
    leeway: Duration,
    early_leeway: Duration,
    issuers: Vec<String>,
    audiences: Vec<String>,
    pub policy: ClaimPolicy,
}

#[derive(Deserialize)]
struct Registered {
    #[serde(default, deserialize_with = "time")]
    iat: Option<f64>,
    #[serde(default, deserialize_with = "time")]
    exp: Option<f64>,
    #[serde(default, deserialize_with = "time")]
    nbf: Option<f64>,
    sub: Option<Json>,
    iss: Option<Json>,
    aud: Option<Json>,
    cnf: Option<Json>,
}

/// A token whose signature and claims have passed. [`ClaimRules::admit`] checks its times again.
#[derive(Clone)]
pub struct Accepted {
    times: Times,
    pub principal: Principal,
    pub confirmation: Confirmation,
    /// The key that verified its signature.
    pub key: Option<KeyRef>,
}

#[derive(Clone, Copy)]
struct Times {
    iat: Option<f64>,
    exp: Option<f64>,
    nbf: Option<f64>,
}

impl ClaimRules {
    pub fn load(table: &mut Table) -> Self {
        let leeway = table.optional(&keys::leeway);
        Self {
            max_age: table.optional(&keys::max_age),
            leeway: leeway.unwrap_or_default(),
            early_leeway: leeway.unwrap_or(USUAL_EARLY_LEEWAY),
            issuers: table.optional(&keys::issuer).unwrap_or_default().0,
            audiences: table.optional(&keys::audience).unwrap_or_default().0,
            policy: ClaimPolicy::load(table),
        }
    }

    pub fn check(
        &self,
        payload: &[u8],
        keep_claims: bool,
        now: Timestamp,
    ) -> Result<Accepted, Rejection> {
        let claims: Registered = token::object(payload, "payload")?;
        let times = Times { iat: claims.iat, exp: claims.exp.map(in_seconds), nbf: claims.nbf };
        self.check_times(times, now)?;
        if !self.issuers.is_empty() && !is_one_of(claims.iss.as_ref(), &self.issuers) {
            return Err(Reason::Policy.because("`iss` is not the source's `issuer`"));
        }
        self.check_audience(claims.aud.as_ref())?;
        let principal = if keep_claims || !self.policy.is_plain() {
            self.policy.apply(token::object(payload, "payload")?, &["sub"], keep_claims)?
        } else {
            let subject = claims.sub.map(|sub| subject("sub", &sub)).transpose()?.flatten();
            Principal { subject, ..Principal::default() }
        };
        let confirmation = claims.cnf.as_ref().map(Confirmation::read).unwrap_or_default();
        Ok(Accepted { times, principal, confirmation, key: None })
    }

    /// The claims of a token that has just been issued.
    pub fn usual_claims(
        &self,
        subject: Option<&Subject>,
        now: Timestamp,
    ) -> serde_json::Map<String, Json> {
        let mut claims = self.policy.usual_claims(subject, &self.issuers, &self.audiences);
        claims.insert("iat".into(), now.as_second().into());
        claims.insert("exp".into(), (now.as_second() + 60).into());
        claims
    }

    /// Checks the times on each use, since the token may have been accepted long ago.
    pub fn admit(&self, token: Accepted, now: Timestamp) -> Result<Verified, Rejection> {
        self.check_times(token.times, now)?;
        let Times { iat, exp, .. } = token.times;
        let too_old = iat.zip(self.max_age).map(|(iat, age)| iat + age.as_secs_f64() + 1.0);
        let end = exp.into_iter().chain(too_old).reduce(f64::min);
        let expires_at = end.map(|end| (end + self.leeway.as_secs_f64()) as i64);
        Ok(Verified { key: token.key, ..token.principal.verified(expires_at) })
    }

    /// How many seconds each of `iat`, `exp` and `nbf` may lie ahead of the clock.
    pub fn windows(&self) -> [RangeInclusive<i64>; 3] {
        let (leeway, early) = (Time::span(self.leeway), Time::span(self.early_leeway));
        let iat = self.max_age.map(|age| -Time::span(age).saturating_add(leeway)..=early);
        [iat.unwrap_or(i64::MIN..=i64::MAX), 1 - leeway..=i64::MAX, i64::MIN..=early]
    }

    pub fn required_time(&self) -> &'static str {
        if self.max_age.is_some() { "iat" } else { "exp" }
    }

    /// What `explain` says of a wrong `iss` or `aud`.
    pub fn faults(&self, claims: &Json) -> Vec<String> {
        let fault = |name: &str, allowed: &[String]| {
            let sent = claims.get(name).map_or("missing".into(), |it| quoted(&it.to_string()));
            match allowed {
                [] => format!(
                    "the token has `{name}`, and the source sets no `audience`; leave it out"
                ),
                _ => format!(
                    "the token's `{name}` is {sent}, and should be exactly \"{}\"",
                    allowed.join("\" or \"")
                ),
            }
        };
        let has_issuer = self.issuers.is_empty() || is_one_of(claims.get("iss"), &self.issuers);
        let has_audience =
            self.check_audience(claims.get("aud").filter(|it| !it.is_null())).is_ok();
        let all = [(has_issuer, "iss", &self.issuers), (has_audience, "aud", &self.audiences)];
        let wrong = all.into_iter().filter(|(is_right, ..)| claims.is_object() && !is_right);
        wrong.map(|(_, name, allowed)| fault(name, allowed)).collect()
    }

    fn check_times(&self, claims: Times, now: Timestamp) -> Result<(), Rejection> {
        // Whole seconds, so that a client's fraction of the current second is not in the future.
        let ago = |time: f64| now.as_second() as f64 - time.floor();
        let (leeway, early) = (self.leeway.as_secs_f64(), self.early_leeway.as_secs_f64());
        match (self.max_age, claims.iat, claims.exp) {
            (Some(_), None, _) => Err(Reason::Policy.because("the token has no `iat`")),
            (None, _, None) => Err(Reason::Policy.because("the token has no `exp`")),
            (Some(_), Some(iat), _) if (-early..0.0).contains(&ago(iat)) => Ok(()),
            (Some(max_age), Some(iat), _) => check_age(ago(iat), max_age, self.leeway),
            (None, _, Some(_)) => Ok(()),
        }?;
        if let Some(past) = claims.exp.map(ago).filter(|&past| past >= leeway) {
            return Err(Reason::Expired.because(format!("`exp` passed {past} s ago")));
        }
        if let Some(ahead) = claims.nbf.map(|nbf| -ago(nbf)).filter(|&ahead| ahead > early) {
            return Err(Reason::NotYetValid.because(format!("`nbf` is {ahead} s ahead")));
        }
        Ok(())
    }

    fn check_audience(&self, audience: Option<&Json>) -> Result<(), Rejection> {
        let named = match audience {
            None if self.audiences.is_empty() => true,
            // RFC 7519 section 4.1.3: a token that names its audience is for nobody else.
            Some(_) if self.audiences.is_empty() => {
                return Err(Reason::Policy.because("the token has `aud`, and no `audience` is set"));
            }
            Some(Json::Array(all)) => all.iter().any(|one| is_one_of(Some(one), &self.audiences)),
            one => is_one_of(one, &self.audiences),
        };
        named
            .then_some(())
            .ok_or_else(|| Reason::Policy.because("`aud` is not the source's `audience`"))
    }
}

/// Checks the seconds that have passed since `iat`.
pub fn check_age(age: f64, max_age: Duration, leeway: Duration) -> Result<(), Rejection> {
    if age < -leeway.as_secs_f64() {
        return Err(Reason::NotYetValid.because(format!("`iat` is {:.0} s ahead", -age)));
    }
    let limit = (max_age + leeway).as_secs_f64();
    if age > limit {
        return Err(
            Reason::Expired.because(format!("`iat` is {age:.0} s old; the limit is {limit} s"))
        );
    }
    Ok(())
}

/// Unix seconds, which some issuers write as a string of digits.
pub fn seconds(claim: &Json) -> Option<f64> {
    claim.as_f64().or_else(|| Some(decimal(claim.as_str()?)? as f64))
}

/// An issuer that counts in milliseconds would otherwise make tokens that never expire. The range
/// is the years 2017 to 2286, and leaves out the usual ways to write "never".
pub fn in_seconds(time: f64) -> f64 {
    if (1.5e12..1e13).contains(&time) { time / 1000.0 } else { time }
}

fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<f64>, D::Error> {
    let read = |claim| seconds(&claim).ok_or_else(|| serde::de::Error::custom("not a time"));
    Option::<Json>::deserialize(deserializer)?.map(read).transpose()
}

fn is_one_of(claim: Option<&Json>, allowed: &[String]) -> bool {
    claim.and_then(Json::as_str).is_some_and(|text| allowed.iter().any(|one| one == text))
}
