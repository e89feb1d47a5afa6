//! Judges the session cookie of a request, and refreshes the session when it is due.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::cache::{Opened, SessionCache, Terms};
use super::jar::{Browser, Jar};
use super::provider::{Granted, Provider};
use super::rules::Rules;
use super::seal::Seal;
use super::session::Session;
use super::signed_out;
use crate::auth::keys::{KeyRef, KeyRing, Listed};
use crate::auth::request::Request;
use crate::auth::sign_in::Step;
use crate::auth::verdict::{Reason, Rejection, Verdict, Verified};
use crate::settings::{List, Rotatable, Secret, Table, Timeout, Value, keys};

keys! {
    pub mod keys {
        /// The first secret encrypts the cookies. Any of them can decrypt one, so you can rotate
        /// them.
        cookie_secret: List<Rotatable<Secret>> = required;
        /// A person must sign in again after this long, even if they have been active.
        max_session: Timeout = default("12h");
        /// The gateway refreshes each session with the provider at this interval.
        refresh_interval: Timeout = described("the life of its tokens");
    }
}

/// Anyone who has a cookie can try secrets on it at leisure.
const MIN_SECRET: usize = 16;

pub struct Sessions {
    pub jar: Jar,
    pub rules: Rules,
    /// In the order in which the seal has them.
    secrets: Vec<Listed<()>>,
    max_session: i64,
    refresh_interval: Option<i64>,
    cache: SessionCache,
}

impl Sessions {
    pub fn load(table: &mut Table, realm: String, ring: &mut KeyRing) -> Option<Self> {
        let secrets = table.require(&keys::cookie_secret, "{ env = \"COOKIE_SECRET\" }");
        let secrets = secrets.and_then(|value| ring.read_secrets(&value, check_secret));
        let seconds = |Timeout(time)| time.as_secs().max(1) as i64;
        Some(Self {
            rules: Rules::load(table),
            max_session: seconds(table.get(&keys::max_session)),
            refresh_interval: table.optional(&keys::refresh_interval).map(seconds),
            cache: SessionCache::default(),
            jar: Jar::new(Seal::new(secrets.as_ref()?.iter().map(|it| it.expose())), realm),
            secrets: secrets?.iter().map(|secret| secret.with(())).collect(),
        })
    }

    pub fn verify(
        self: &Arc<Self>,
        provider: &Arc<Provider>,
        request: &Request,
        https: bool,
        now: Timestamp,
    ) -> Result<Verdict, Rejection> {
        let (text, time, now) = (self.jar.read(request.headers, https)?, now, now.as_second());
        let digest = Sha256::digest(&text).into();
        if let Some(opened) = self.cache.get(&digest)
            && opened.terms.https == https
            && (opened.principal.claims.is_some() || !request.wants_claims)
            && !needs_refresh(&opened.terms, request, now)?
        {
            let verified = opened.principal.clone().verified(Some(expiry(&opened.terms)));
            return Ok(Verified { key: Some(opened.key.clone()), ..verified }.into());
        }
        let (session, index) = self.jar.open_with_secret(&text, https)?;
        let secret = &self.secrets[index];
        let terms = self.terms(&session, https);
        if needs_refresh(&terms, request, now)? {
            // A refresh would seal the session with a secret that has not expired.
            if let Some(why) = KeyRef::Shared(secret.info.clone()).lapse(&[], time) {
                return Err(Reason::Expired.because(why));
            }
            return self.refresh(provider, session, request, https, now);
        }
        let principal = self.rules.apply(session.grant.profile.claims(), request.wants_claims)?;
        let verified = principal.clone().verified(Some(expiry(&terms)));
        self.cache.put(digest, Opened { terms, principal, key: secret.reference() });
        Ok(Verified { key: Some(secret.reference()), ..verified }.into())
    }

    /// The `Set-Cookie` lines that give a browser the session.
    pub fn store(
        &self,
        session: &Session,
        browser: Browser,
        now: i64,
    ) -> Result<Vec<HeaderValue>, Rejection> {
        self.jar.store(session, browser, self.end_of(session) - now)
    }

    pub fn terms(&self, session: &Session, https: bool) -> Terms {
        Terms {
            id: session.id,
            https,
            host: session.host.clone(),
            due_at: session.grant.granted_at.saturating_add(self.period(session)),
            can_refresh: session.grant.refresh_token.is_some(),
            ends_at: self.end_of(session),
        }
    }

    fn refresh(
        self: &Arc<Self>,
        provider: &Arc<Provider>,
        session: Session,
        request: &Request,
        https: bool,
        now: i64,
    ) -> Result<Verdict, Rejection> {
        let (sessions, wants_claims) = (self.clone(), request.wants_claims);
        let browser = self.jar.browser(request.headers, https);
        let period = Duration::from_secs(self.period(&session).unsigned_abs());
        let Session { id, host, started_at, grant } = session;
        let refreshed = provider.refresh(grant, period)?.then(move |Granted { grant, outage }| {
            let session = Session { id, host, started_at, grant };
            let principal = match outage {
                Some(outage) => Err(outage),
                None => sessions.rules.apply(session.grant.profile.claims(), wants_claims),
            };
            let (key, end) =
                (sessions.secrets.first().map(Listed::reference), sessions.end_of(&session));
            let outcome = principal.map(|it| Verified { key, ..it.verified(Some(end)) });
            Ok(Step::Done(Verdict::Renewed(sessions.store(&session, browser, now)?, outcome)))
        });
        Ok(match refreshed?.into() {
            Verdict::Callout(callout, resume) => Verdict::Renewal(callout, resume),
            other => other,
        })
    }

    /// A session that a command has made lasts as long as the command said.
    fn period(&self, Session { grant, .. }: &Session) -> i64 {
        self.refresh_interval.filter(|_| grant.profile.id_token.is_some()).unwrap_or(grant.lasts)
    }

    fn end_of(&self, session: &Session) -> i64 {
        session.started_at.saturating_add(self.max_session)
    }
}

/// Fails if the session does not count, and no refresh could change that. A review never
/// refreshes, since that would use up the refresh token in the browser's cookie.
fn needs_refresh(terms: &Terms, request: &Request, now: i64) -> Result<bool, Rejection> {
    if !terms.host.eq_ignore_ascii_case(request.origin.host) {
        return Err(Reason::Policy.because(format!("the session is for the host {}", terms.host)));
    }
    if signed_out::contains(terms.id) {
        return Err(Reason::Revoked.because("the session was signed out"));
    }
    if now >= terms.ends_at {
        return Err(Reason::Expired.because("the session is older than `max_session`"));
    }
    if now >= expiry(terms) {
        return Err(Reason::Expired.because("the session has run out, and has no refresh token"));
    }
    Ok(now >= terms.due_at && !request.is_review)
}

fn expiry(terms: &Terms) -> i64 {
    if terms.can_refresh { terms.ends_at } else { terms.ends_at.min(terms.due_at) }
}

fn check_secret(value: &Value, secret: Secret) -> Option<Secret> {
    Some(secret).filter(|secret: &Secret| {
        let is_short = secret.expose().len() < MIN_SECRET;
        if is_short {
            value
                .error("could be guessed from a cookie; make one with `countersign keygen secret`");
        }
        !is_short
    })
}
