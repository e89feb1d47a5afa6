//! What the gateway asks of a configured scheme.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use jiff::Timestamp;
use serde_json::{Map, Value as Json};

use super::certificate::CertificateLookup;
use super::challenge::TokenChallenge;
use super::jose::jwks::Jwks;
use super::keys::KeyRing;
use super::parts::{KeyCheck, Location, Parts};
use super::request::Request;
use super::sign_in::SignIn;
use super::verdict::{Carrier, Rejection, Subject, Verdict, Verified};

/// One configured way to prove who is calling.
pub trait Scheme: Send + Sync {
    /// Finds this scheme's credential in the request, if it has one.
    fn locate(&self, request: &Request) -> Option<Carrier>;

    /// Checks the credential that [`Scheme::locate`] found.
    fn verify(&self, request: &Request, now: Timestamp) -> Result<Verdict, Rejection>;

    /// What the scheme makes of the request, for a person to read. It holds no secret.
    fn explain(&self, _request: &Request, _body: &[u8]) -> Explanation {
        Explanation::default()
    }

    /// Applies the source's rules to a credential that is taken as genuine. It is for
    /// `countersign test`, and no listener calls it.
    fn assume(
        &self,
        _request: &Request,
        caller: Assumed,
        _now: Timestamp,
    ) -> Result<Verified, Rejection> {
        Ok(Verified { subject: caller.subject, ..Verified::default() })
    }

    /// The claims that any token of this source would have, for [`Scheme::assume`].
    fn usual_claims(&self, _subject: Option<&Subject>, _now: Timestamp) -> Map<String, Json> {
        Map::new()
    }

    /// How the request should have been signed, for `explain` to vary. It reads the request as
    /// loosely as it can, and lists what it had to overlook.
    fn parts(&self, _request: &Request, _body: &[u8]) -> Option<Parts> {
        None
    }

    /// The public keys that `explain` tries, first those that `id` names. It finds the keys that
    /// were read as a [`Secret`](crate::settings::Secret) by itself.
    fn key_checks(&self, _id: Option<&str>) -> Vec<KeyCheck> {
        Vec::new()
    }

    /// Where it reads its credential, if that is not only `Authorization` with the scheme's usual
    /// word, or the source's `credential_header`.
    fn locations(&self) -> Vec<Location> {
        Vec::new()
    }

    /// The certificate whose [`Request::certificate_status`] the source wants to know.
    fn certificate_to_look_up(&self, _request: &Request) -> Option<CertificateLookup> {
        None
    }

    /// Those of [`Properties::directories`] that could have the request's key.
    fn directories_to_fetch(&self, _request: &Request) -> Vec<&Arc<Jwks>> {
        Vec::new()
    }

    /// How a person gets the credential, if they do so with a browser.
    fn sign_in(&self) -> Option<&dyn SignIn> {
        None
    }
}

/// What the credential in a policy test says.
#[derive(Clone)]
pub struct Assumed {
    pub subject: Option<Subject>,
    pub claims: Map<String, Json>,
}

/// What a scheme makes of an `[auth.NAME]` table.
pub struct LoadedScheme {
    pub scheme: Box<dyn Scheme>,
    pub properties: Properties,
}

/// The facts about one source that are fixed when it is loaded.
#[derive(Default)]
pub struct Properties {
    /// Its `WWW-Authenticate` line (RFC 9110 section 11.6.1).
    pub challenge: Option<HeaderValue>,
    /// Makes that line for a refused token.
    pub token_challenge: Option<TokenChallenge>,
    /// How long after a nonce's `signed_at` a copy of the request could still verify.
    pub replay_window: Duration,
    /// The header that carries the credential, where the operator chooses it.
    pub credential_header: Option<HeaderName>,
    /// Headers that the scheme sets for the upstream, which no client may supply.
    pub asserted_headers: Vec<HeaderName>,
    /// The header in which trusted proxies report the client's certificate.
    pub certificate_header: Option<HeaderName>,
    /// Every caller that the source can name, if they are a fixed set.
    pub subjects: Option<HashSet<Subject>>,
    /// The keys that the file lists.
    pub keys: KeyRing,
    /// What the source requires of a token's claims, for a person to read.
    pub requires: Vec<String>,
    /// The CAs of the client certificates that the source accepts, unless it accepts others too.
    pub issuers: Vec<rustls::DistinguishedName>,
    /// The key set that the gateway must fetch for the source.
    pub jwks: Option<Arc<Jwks>>,
    /// Key sets that each belong to one caller. The gateway is ready without them.
    pub directories: Vec<Arc<Jwks>>,
    /// Its credentials have claims, for a route's rules to read.
    pub has_claims: bool,
    /// It shows each new credential to its issuer.
    pub asks_issuer: bool,
    pub needs: Needs,
}

impl LoadedScheme {
    pub fn new(scheme: impl Scheme + 'static, properties: Properties) -> Self {
        Self { scheme: Box::new(scheme), properties }
    }
}

impl Properties {
    /// Those of a source that reads tokens, and declares nothing else.
    pub fn for_tokens(challenge: TokenChallenge) -> Self {
        Self {
            challenge: Some(challenge.plain()),
            token_challenge: Some(challenge),
            ..Self::default()
        }
    }

    /// All that the gateway fetches for the source.
    pub fn key_sets(&self) -> impl Iterator<Item = &Arc<Jwks>> {
        self.jwks.iter().chain(&self.directories)
    }

    /// Whether the source could ever verify a caller as `subject`.
    pub fn may_name(&self, subject: &str) -> bool {
        self.subjects.as_ref().is_none_or(|known| {
            Subject::new(subject).is_some_and(|subject| known.contains(&subject))
        })
    }
}

/// What a source needs from the rest of the gateway.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// TLS listeners must ask clients for a certificate.
    pub certificate: bool,
    /// `trusted_proxies` must be set.
    pub trusted_proxies: bool,
    /// The built-in CA must be configured.
    pub pki: bool,
    /// Only the body shows whether the credential is this source's.
    pub body: bool,
}

/// What `countersign explain` shows of a credential.
#[derive(Default)]
pub struct Explanation {
    /// What the signature must cover; any one of these will do.
    pub signed: Vec<Vec<u8>>,
    pub notes: Vec<String>,
}
