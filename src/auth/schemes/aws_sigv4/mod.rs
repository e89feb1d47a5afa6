//! AWS Signature Version 4, in the `Authorization` header or in a presigned URL.

mod canonical;
mod checksum;
mod chunks;
mod client;
mod key;
mod parameters;
mod parts;
mod payload;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue, Method};
use jiff::Timestamp;
use sha2::{Digest, Sha256};

use self::canonical::Canonical;
use self::chunks::{ChunkCheck, ChunkSigner};
use self::key::{Caller, Key};
use self::parameters::{ALGORITHM, DATE, Parameters};
use self::payload::{CONTENT_SHA256, EMPTY, LateCheck, Payload, UNSIGNED};
use crate::auth::checks::{check_skew, digest_check, forbid_body};
use crate::auth::envelope::Envelope;
use crate::auth::keys::{Fingerprint, KeyRef, KeyRing, Listed};
use crate::auth::kind::{SchemeKind, Starter, StarterKey};
use crate::auth::parts::Parts;
use crate::auth::request::Request;
use crate::auth::scheme::{Explanation, LoadedScheme, Properties, Scheme};
use crate::auth::verdict::{
    BodyCheck, Carrier, Coverage, Nonce, Reason, Rejection, Subject, Verdict, Verified,
};
use crate::crypto::Hash;
use crate::http::message::{BodyLength, fold};
use crate::settings::{List, Map, Rotatable, Secret, Table, Value, keys};

keys! {
    mod keys {
        /// Maps each access key id to its secret access key.
        keys: Map<List<Rotatable<Secret>>> = required;
        /// The region that a signature must name.
        region: List<String> = described("any");
        /// The service that a signature must name.
        service: List<String> = described("any");
        /// The signed time may differ from the gateway's clock by this much, in either direction.
        max_skew: Duration = default("5m");
        /// Accepts presigned URLs.
        presigned: bool = default(true);
        /// The longest `X-Amz-Expires` of a presigned URL.
        max_lifetime: Duration = default("7d");
        /// Accepts a body that the signature does not cover, as S3 clients send over HTTPS.
        unsigned_payload: bool = default(false);
        /// Forwards the content of a streaming upload, without its `aws-chunked` framing.
        decode_chunks: bool = default(true);
        /// Headers that must be signed if they are sent, besides `x-amz-*`.
        require: List<HeaderName> = described("none");
        /// Accepts each signature only once. Of identical requests signed in the same second, only
        /// the first then passes.
        single_use: bool = default(false);
    }
}

pub static KIND: SchemeKind = SchemeKind {
    envelope: ENVELOPE,
    sign_as_keys: &["id", "headers", "region", "service"],
    signs_body: true,
    read_sign_options: client::read_options,
    auth_scheme: Some(ALGORITHM),
    unsigned_body_error: Some("the signature must cover the payload"),
    ..SchemeKind::new("aws-sigv4", &[keys::ALL], load, client::sign, STARTER)
};

const ENVELOPE: Envelope = Envelope {
    headers: &["x-amz-date", "x-amz-content-sha256", "x-amz-security-token", "x-amz-user-agent"],
    parameters: &[
        "x-amz-algorithm",
        "x-amz-credential",
        "x-amz-date",
        "x-amz-expires",
        "x-amz-signedheaders",
        "x-amz-signature",
        "x-amz-content-sha256",
        "x-amz-security-token",
    ],
    signed_prefix: Some("x-amz-"),
    in_body: Some("x-amz-decoded-content-length"),
};

const STARTER: Starter = Starter {
    key: StarterKey::Secret,
    settings: "keys = { client = { file = \"client.secret\" } } # access key id and secret access key",
    request_options: &[],
};

const BODY_IS_UNSIGNED: &str =
    "the signature does not cover the body; `unsigned_payload = true` allows that";

type Progress = (Option<KeyRef>, Option<Box<dyn BodyCheck>>);

struct AwsSigV4 {
    callers: HashMap<String, Arc<Caller>>,
    regions: Option<Vec<String>>,
    services: Option<Vec<String>>,
    max_skew: Duration,
    takes_links: bool,
    max_lifetime: Duration,
    takes_unsigned: bool,
    decodes_chunks: bool,
    required: Vec<HeaderName>,
    is_single_use: bool,
}

fn load(table: &mut Table) -> Option<LoadedScheme> {
    let mut scheme = AwsSigV4 {
        callers: HashMap::default(),
        regions: table.value(&keys::region).and_then(|value| value.each(read_scope_part)),
        services: table.value(&keys::service).and_then(|value| value.each(read_scope_part)),
        max_skew: table.get(&keys::max_skew),
        takes_links: table.get(&keys::presigned),
        max_lifetime: table.get(&keys::max_lifetime),
        takes_unsigned: table.get(&keys::unsigned_payload),
        decodes_chunks: table.get(&keys::decode_chunks),
        required: table.optional(&keys::require).map_or_else(Vec::new, |names| names.0),
        is_single_use: table.get(&keys::single_use),
    };
    let named = table.require(&keys::keys, "{ AKIDEXAMPLE = { env = \"SECRET_KEY\" } }")?;
    let mut ring = KeyRing::default();
    scheme.callers =
        named.entries().into_iter().filter_map(|entry| read_caller(entry, &mut ring)).collect();
    let properties = Properties {
        challenge: Some(HeaderValue::from_static(ALGORITHM)),
        replay_window: if scheme.is_single_use { scheme.max_skew } else { Duration::ZERO },
        subjects: Some(scheme.callers.values().map(|caller| caller.subject.clone()).collect()),
        keys: ring,
        ..Properties::default()
    };
    Some(LoadedScheme::new(scheme, properties))
}

fn read_scope_part(value: &Value) -> Option<String> {
    match value.string()? {
        name if parameters::is_scope_part(name) => Some(name.to_owned()),
        _ => value.fail("write a name such as \"eu-north-1\" or \"s3\", with no slash or space"),
    }
}

fn read_caller((id, value): (&str, Value), ring: &mut KeyRing) -> Option<(String, Arc<Caller>)> {
    if !parameters::is_id(id) {
        return value.fail("an access key id is printable ASCII, with no comma or space");
    }
    let keys = ring.read(&value, Some(id), |item| {
        let secret: Secret = item.parse()?;
        Some((Key::new(secret.expose()), Fingerprint::of_secret(secret.expose())))
    })?;
    Some((id.to_owned(), Arc::new(Caller { subject: Subject::configured(id, &value)?, keys })))
}

impl Scheme for AwsSigV4 {
    fn locate(&self, request: &Request) -> Option<Carrier> {
        match request.authorization(ALGORITHM) {
            Some(_) => Some(Carrier::Header(AUTHORIZATION)),
            None => parameters::is_presigned(request).then_some(Carrier::Query),
        }
    }

    fn parts(&self, request: &Request, _body: &[u8]) -> Option<Parts> {
        parts::of(request, self.max_skew)
    }

    fn verify(&self, request: &Request, now: Timestamp) -> Result<Verdict, Rejection> {
        let signed = Parameters::read(request)?;
        let caller = self.callers.get(signed.id());
        let caller = caller
            .ok_or_else(|| Reason::UnknownKey.because("the access key id is not in `keys`"))?;
        self.check_scope(&signed)?;
        let expires_at = self.check_time(&signed, now)?;
        let coverage = self.check_headers(request, &signed)?;
        let signature = key::decode_signature(signed.signature.as_bytes()).ok_or_else(|| {
            Reason::BadSignature.because("the signature is not 64 lower-case hex digits")
        })?;
        let (key, body) = self.check_signature(request, &signed, caller, signature)?;
        // The signature stands for both the key and the request. A link is remembered until it
        // expires, and other requests only for `max_skew`.
        let kept_from = expires_at.unwrap_or(signed.signed_at);
        let nonce = self.is_single_use.then(|| Nonce::implied(&signature, &[], kept_from));
        let subject = Some(caller.subject.clone());
        Ok(Verified { subject, key, coverage, body, nonce, expires_at, ..Verified::default() }
            .into())
    }

    fn explain(&self, request: &Request, body: &[u8]) -> Explanation {
        let Ok(signed) = Parameters::read(request) else { return Explanation::default() };
        let line = match payload::stated(request, &signed) {
            Ok(Some(line)) => line,
            _ if signed.is_link() && signed.scope().is_s3() => UNSIGNED.into(),
            _ => hex::encode(Sha256::digest(body)).into(),
        };
        let start = Canonical::of(request, &signed).standard().ok();
        let canonical = start.map(|start| [&start[..], line.as_bytes()].concat());
        let to_sign = |text: &Vec<u8>| signed.stamp().request_text(&Sha256::digest(text)).to_vec();
        let note =
            |text: &Vec<u8>| format!("the canonical request is {}", String::from_utf8_lossy(text));
        Explanation {
            signed: canonical.iter().map(to_sign).collect(),
            notes: canonical.iter().map(note).collect(),
        }
    }
}

impl AwsSigV4 {
    fn check_scope(&self, signed: &Parameters) -> Result<(), Rejection> {
        let scope = signed.scope();
        let check = |key: &str, listed: &Option<Vec<String>>, named: &str| match listed {
            Some(listed) if !listed.iter().any(|one| one == named) => {
                Err(Reason::Policy.because(match is_usual_name(named) {
                    true => format!("the signature is for `{named}`, which is not in `{key}`"),
                    false => format!("the signature's {key} is not in `{key}`"),
                }))
            }
            _ => Ok(()),
        };
        check("region", &self.regions, scope.region())?;
        check("service", &self.services, scope.service())
    }

    /// Returns the second from which a presigned URL no longer counts.
    fn check_time(&self, signed: &Parameters, now: Timestamp) -> Result<Option<i64>, Rejection> {
        let check =
            || check_skew("the signed time", signed.signed_at, now, self.max_skew.as_secs());
        let Some(lifetime) = signed.lifetime else { return check().map(|()| None) };
        if !self.takes_links {
            return Err(Reason::Policy.because("the source has `presigned = false`"));
        }
        if let limit = self.max_lifetime.as_secs()
            && lifetime.unsigned_abs() > limit
        {
            return Err(Reason::Policy
                .because(format!("the URL lasts {lifetime} s; `max_lifetime` is {limit} s")));
        }
        if signed.signed_at > now.as_second() {
            check()?;
        }
        let last = signed.signed_at.saturating_add(lifetime);
        match now.as_second().saturating_sub(last) {
            late @ 1.. => Err(Reason::Expired.because(format!("the URL expired {late} s ago"))),
            _ => Ok(Some(last.saturating_add(1))),
        }
    }

    /// Refuses a header that could change what the request means, and is not signed.
    fn check_headers(&self, request: &Request, signed: &Parameters) -> Result<Coverage, Rejection> {
        let mut covered = Vec::new();
        for name in request.headers.keys() {
            // These two are signed by their place in the signed text, listed or not.
            let is_implied = *name == CONTENT_SHA256 || (*name == DATE && !signed.is_link());
            if is_implied || name == http::header::HOST {
                continue;
            }
            if signed.header_names().any(|listed| listed == name.as_str()) {
                covered.push(name.clone());
                continue;
            }
            let folded = fold(name);
            if folded.starts_with("x-amz-") || self.required.iter().any(|one| fold(one) == folded) {
                return Err(Reason::Policy.because(format!("the {name} header is not signed")));
            }
        }
        let headers = match covered.is_empty() {
            true => Cow::Borrowed(&IMPLIED[..]),
            false => covered.into_iter().chain(IMPLIED.iter().cloned()).collect(),
        };
        Ok(Coverage { method: true, headers })
    }

    /// Verifies as much as the head allows. Returns the key if that shows it, and the check of the rest.
    fn check_signature(
        &self,
        request: &Request,
        signed: &Parameters,
        caller: &Arc<Caller>,
        signature: [u8; 32],
    ) -> Result<Progress, Rejection> {
        let stated = payload::stated(request, signed)?;
        let lines = match (stated.as_deref(), request.body == BodyLength::Empty) {
            (Some(line), _) => &[line][..],
            (None, true) if signed.is_link() => &[UNSIGNED, EMPTY],
            (None, true) => &[EMPTY],
            (None, false) if signed.is_link() => &[UNSIGNED],
            (None, false) => &[],
        };
        let (canonical, stamp) = (Canonical::of(request, signed), signed.stamp());
        let attempt = |start: &Sha256| {
            let signer = |line| caller.signer(stamp, start, line, &signature);
            lines.iter().find_map(|&line| Some((line, signer(line)?)))
        };
        let standard = Sha256::new_with_prefix(canonical.standard()?);
        let signed_by = |line, key: &Listed<Key>| {
            Ok((Some(key.reference()), self.body_check(request, signed, line, key)?))
        };
        if let Some((line, key)) = attempt(&standard) {
            return signed_by(line, key);
        }
        let mut starts: Vec<_> = canonical.others()?.iter().map(Sha256::new_with_prefix).collect();
        match starts.iter().find_map(attempt) {
            Some((line, key)) => signed_by(line, key),
            None if stated.is_none() && request.body != BodyLength::Empty => {
                starts.insert(0, standard);
                Ok((None, Some(Box::new(LateCheck::new(caller.clone(), stamp, starts, signature)))))
            }
            None => Err(caller.mismatch()),
        }
    }

    /// `line` is what the signature says of the body.
    fn body_check(
        &self,
        request: &Request,
        signed: &Parameters,
        line: &str,
        key: &Key,
    ) -> Result<Option<Box<dyn BodyCheck>>, Rejection> {
        if line == EMPTY && request.body == BodyLength::Empty {
            return Ok(None);
        }
        let chunks = |signer, has_trailer| {
            let check = ChunkCheck::new(request, signer, has_trailer, self.decodes_chunks)?;
            Ok(Some(Box::new(check) as Box<dyn BodyCheck>))
        };
        match Payload::parse(line)? {
            Payload::Digest(claimed) => {
                let mismatch = "the signed SHA-256 is not that of the body";
                Ok(Some(digest_check(Hash::Sha256.start(), claimed, mismatch)))
            }
            Payload::SignedChunks { has_trailer } => {
                chunks(Some(ChunkSigner::new(key, signed.stamp(), &signed.signature)), has_trailer)
            }
            Payload::UnsignedChunks if self.takes_unsigned => chunks(None, true),
            Payload::Unsigned if self.takes_unsigned => Ok(None),
            // With another method, someone on the way could have cut the body off.
            Payload::Unsigned if request.method.is_safe() || request.method == Method::DELETE => {
                forbid_body(request, BODY_IS_UNSIGNED)
            }
            Payload::Unsigned | Payload::UnsignedChunks => {
                Err(Reason::Policy.because(BODY_IS_UNSIGNED))
            }
        }
    }
}

/// Other text stays out of the log, since a client that swaps two arguments sends its secret there.
fn is_usual_name(scope_part: &str) -> bool {
    let is_usual = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    scope_part.len() <= "elasticloadbalancing".len() && scope_part.bytes().all(is_usual)
}

/// The headers that every signature covers if they are there.
static IMPLIED: [HeaderName; 2] = [DATE, CONTENT_SHA256];

#[cfg(test)]
mod tests;
