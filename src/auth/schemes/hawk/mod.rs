//! Hawk: a MAC over method, address, time and nonce, and optionally the body.

mod bewit;
mod callers;
mod client;
mod header;
mod normalized;
mod parts;
mod payload;
mod response;

use std::borrow::Cow;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::{HeaderName, HeaderValue};
use jiff::Timestamp;

use self::callers::{ALGORITHMS, Caller, Callers, Key};
use self::header::Attributes;
use self::normalized::{Artifacts, MacType};
use crate::auth::checks::{check_skew, forbid_body};
use crate::auth::envelope::Envelope;
use crate::auth::keys::KeyRing;
use crate::auth::kind::{SchemeKind, Starter, StarterKey};
use crate::auth::parts::{Location, Parts};
use crate::auth::request::Request;
use crate::auth::scheme::{Explanation, LoadedScheme, Properties, Scheme};
use crate::auth::verdict::{
    Carrier, Coverage, Nonce, Reason, Rejection, Subject, Verdict, Verified,
};
use crate::crypto::Hash;
use crate::settings::{List, Map, Or, Rotatable, Secret, Table, keys};

keys! {
    mod keys {
        /// Maps each Hawk id to its shared key.
        keys: Map<List<Rotatable<Or<Secret, callers::KeyWithAlgorithm>>>> = required;
        /// Keys that do not set their own `algorithm` use this hash.
        algorithm: callers::AlgorithmName = default("sha256");
        /// A request's timestamp, `ts`, may differ from the gateway's clock by this much, in either
        /// direction.
        max_skew: Duration = default("60s");
        /// Refuses a request that has a body but no signed `hash` of it.
        require_payload_hash: bool = default(true);
        /// Accepts links with a `bewit` parameter.
        bewit: bool = default(false);
        /// Signs responses with a `Server-Authorization` header.
        sign_responses: bool = default(false);
    }
}

pub static KIND: SchemeKind = SchemeKind {
    envelope: Envelope { parameters: &["bewit"], ..Envelope::NONE },
    sign_as_keys: &["id", "algorithm", "ext"],
    signs_body: true,
    auth_scheme: Some("Hawk"),
    unsigned_body_error: Some("the Hawk header has no payload hash"),
    ..SchemeKind::new("hawk", &[keys::ALL], load, client::sign, STARTER)
};

const STARTER: Starter = Starter {
    key: StarterKey::Secret,
    settings: "keys = { client = { file = \"client.secret\" } } # one for each caller",
    request_options: &[],
};

static SIGNED_HEADERS: [HeaderName; 2] = [HOST, CONTENT_TYPE];
struct Hawk {
    callers: Callers,
    max_skew: Duration,
    require_payload_hash: bool,
    bewit: bool,
    sign_responses: bool,
}

fn load(table: &mut Table) -> Option<LoadedScheme> {
    let hash = table.get_with(&keys::algorithm, |value| value.choice(ALGORITHMS));
    let mut hawk = Hawk {
        callers: Callers::default(),
        max_skew: table.get(&keys::max_skew),
        require_payload_hash: table.get(&keys::require_payload_hash),
        bewit: table.get(&keys::bewit),
        sign_responses: table.get(&keys::sign_responses),
    };
    let mut ring = KeyRing::default();
    for (id, value) in table.require(&keys::keys, "{ alice = { env = \"ALICE_KEY\" } }")?.entries()
    {
        if !header::is_attribute_value(id) {
            value.error("a Hawk id is printable ASCII without quotes or backslashes; rename it");
            continue;
        }
        let keys = ring.read(&value, Some(id), |key| Key::load(key, hash));
        if let Some((subject, keys)) = Subject::configured(id, &value).zip(keys) {
            hawk.callers.0.insert(id.to_owned(), Caller { subject, keys });
        }
    }
    let properties = Properties {
        // npm's client throws on a bare `Hawk` and on `realm`.
        challenge: Some(HeaderValue::from_static("Hawk error=\"Unauthorized\"")),
        keys: ring,
        replay_window: hawk.max_skew,
        subjects: Some(hawk.callers.0.values().map(|caller| caller.subject.clone()).collect()),
        ..Properties::default()
    };
    Some(LoadedScheme::new(hawk, properties))
}

impl Scheme for Hawk {
    fn locate(&self, request: &Request) -> Option<Carrier> {
        if self.has_bewit(request) {
            return Some(Carrier::Query);
        }
        request.authorization("Hawk").map(|_| Carrier::Header(AUTHORIZATION))
    }

    fn locations(&self) -> Vec<Location> {
        let link = self.bewit.then(|| Location::Query("bewit".into()));
        [Location::Authorization("Hawk")].into_iter().chain(link).collect()
    }

    fn parts(&self, request: &Request, body: &[u8]) -> Option<Parts> {
        match self.has_bewit(request) {
            true => parts::of_bewit(&self.callers, request),
            false => parts::of_header(&self.callers, self.max_skew, request, body),
        }
    }

    fn verify(&self, request: &Request, now: Timestamp) -> Result<Verdict, Rejection> {
        match self.has_bewit(request) {
            true => bewit::verify(&self.callers, request, now).map(Verdict::from),
            false => self.verify_header(request, now).map(Verdict::from),
        }
    }

    fn explain(&self, request: &Request, body: &[u8]) -> Explanation {
        if request.parameters("bewit").next().is_some() {
            let off = (!self.bewit).then(|| {
                "the URL has a bewit, and the source does not set `bewit = true`".to_owned()
            });
            return Explanation { notes: off.into_iter().collect(), ..bewit::explain(request) };
        }
        let Ok(attributes) = Attributes::parse(request.authorization("Hawk").unwrap_or_default())
        else {
            return Explanation::default();
        };
        let hash =
            self.callers.0.get(attributes.id).map_or(Hash::Sha256, |caller| caller.keys[0].hash);
        let content_type = request.headers.get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
        Explanation {
            signed: vec![Artifacts::of(request, &attributes).normalized(MacType::Header)],
            notes: attributes
                .hash
                .and_then(|claimed| payload::explain(hash, content_type, body, claimed))
                .into_iter()
                .collect(),
        }
    }
}

impl Hawk {
    fn has_bewit(&self, request: &Request) -> bool {
        self.bewit && request.parameters("bewit").next().is_some()
    }

    fn verify_header(&self, request: &Request, now: Timestamp) -> Result<Verified, Rejection> {
        if request.parameters("bewit").next().is_some() {
            return Err(Reason::Ambiguous.because("the request has both a bewit and a Hawk header"));
        }
        let attributes = Attributes::parse(request.authorization("Hawk").unwrap_or_default())?;
        let artifacts = Artifacts::of(request, &attributes);
        let (subject, key, artifacts) =
            self.callers.authenticate(attributes.id, attributes.mac, MacType::Header, artifacts)?;

        // The time is checked after the MAC, so that only a holder of the key is told the clock.
        check_skew("`ts`", attributes.seconds, now, self.max_skew.as_secs())
            .map_err(|rejection| Rejection { challenge: time_challenge(key, now), ..rejection })?;

        let body = match attributes.hash {
            Some(hash) => Some(payload::check(key.hash, request.single(&CONTENT_TYPE)?, hash)),
            None if self.require_payload_hash => {
                forbid_body(request, "the request has a body but no payload hash")?
            }
            None => None,
        };
        let unique = [attributes.ts, "\n", attributes.nonce].map(str::as_bytes);
        Ok(Verified {
            claims: None,
            bars_query_override: false,
            subject: Some(subject.clone()),
            key: Some(key.reference()),
            asserted: artifacts.asserted(),
            coverage: Coverage { method: true, headers: Cow::Borrowed(&SIGNED_HEADERS) },
            body,
            nonce: Some(Nonce::new(&key.fingerprint, &unique, attributes.seconds)),
            expires_at: None,
            response_signer: self.sign_responses.then(|| response::signer(key, &artifacts)),
        })
    }
}

fn time_challenge(key: &Key, now: Timestamp) -> Option<Box<HeaderValue>> {
    let now = now.as_second();
    let tsm = STANDARD.encode(&*key.mac.sign(format!("hawk.1.ts\n{now}\n").as_bytes()));
    format!("Hawk ts=\"{now}\", tsm=\"{tsm}\", error=\"Stale timestamp\"")
        .parse()
        .ok()
        .map(Box::new)
}

#[cfg(test)]
mod tests;
