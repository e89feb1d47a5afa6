//! `exchange-crypto`: DSA or RSA over the method and four headers.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use http::header::{AUTHORIZATION, CONTENT_TYPE, DATE};
use http::{HeaderMap, HeaderValue, Method};
use jiff::Timestamp;

use super::content_md5::{self, CONTENT_MD5};
use super::date::Date;
use super::key_file::NodeKey;
use super::parts;
use super::protocol::{
    self, Freshness, MESSAGE_ID, Nodes, SWAPPED_PROVIDERS, check_content_type, coverage,
};
use crate::auth::checks::check_skew;
use crate::auth::credential::Credential;
use crate::auth::encoding::is_media_type;
use crate::auth::keys::{Fingerprint, KeyRing};
use crate::auth::kind::{CredentialType, SchemeKind, Starter, StarterKey};
use crate::auth::message::RequestMessage;
use crate::auth::parts::{KeyCheck, Location, Parts};
use crate::auth::request::Request;
use crate::auth::request::single;
use crate::auth::scheme::{Explanation, LoadedScheme, Properties, Scheme};
use crate::auth::verdict::{Carrier, Nonce, Reason, Rejection, Verdict, Verified};
use crate::crypto::{
    Algorithm, AnyHash, Hash, KeyKind, PrivateKey, SignatureCheck, Usage, random_uuid,
};
use crate::settings::{List, Map, Rotatable, Secret, Table, Value, keys};

keys! {
    mod keys {
        /// Maps each node's name to its DSA or RSA public key, as PEM or baltrad's JSON.
        keys: Map<List<Rotatable<Secret>>> = required;
        /// Refuses a body that has no digest in `Content-MD5`.
        require_content_md5: bool = default(false);
    }
}

pub static KIND: SchemeKind = SchemeKind {
    sign_as_keys: &["id"],
    signs_body: true,
    credential_type: CredentialType::SigningKey,
    auth_scheme: Some(PROVIDER),
    mix_up: Some(SWAPPED_PROVIDERS),
    ..SchemeKind::new(
        "exchange-crypto",
        &[keys::ALL, super::protocol::keys::ALL],
        load,
        sign,
        STARTER,
    )
};

const STARTER: Starter = Starter {
    key: StarterKey::Rsa,
    settings: "keys = { client = { file = \"client.pub\" } } # each node keeps its private key",
    request_options: &[],
};

const PROVIDER: &str = "exchange-crypto";

struct Crypto {
    nodes: Nodes<NodeKey>,
    freshness: Freshness,
    require_content_md5: bool,
}

fn load(table: &mut Table) -> Option<LoadedScheme> {
    let freshness = Freshness::load(table);
    let require_content_md5 = table.get(&keys::require_content_md5);
    let keys = table.require(&keys::keys, "{ north = { file = \"north.public\" } }")?;
    let read = |item: &Value| {
        let key: NodeKey = item.parse()?;
        let fingerprint = Fingerprint::of_public(key.fingerprint());
        Some((key, fingerprint))
    };
    let mut ring = KeyRing::default();
    let nodes = Nodes::load(&keys, |node, list| ring.read(list, Some(node), read));
    let (Freshness::Within(replay_window) | Freshness::Unchecked(replay_window)) = freshness;
    let properties = Properties {
        challenge: Some(HeaderValue::from_static(PROVIDER)),
        replay_window,
        keys: ring,
        subjects: Some(nodes.subjects()),
        ..Properties::default()
    };
    Some(LoadedScheme::new(Crypto { nodes, freshness, require_content_md5 }, properties))
}

fn signed_string(method: &Method, headers: &HeaderMap) -> Result<String, Rejection> {
    let value = |name| single(headers, name);
    Ok(protocol::signed_string(&[
        Some(method.as_str()),
        value(&CONTENT_MD5)?,
        value(&CONTENT_TYPE)?,
        value(&DATE)?,
        value(&MESSAGE_ID)?,
    ]))
}

/// Signs as the stock client does, and adds `Content-MD5` so that the body is covered.
fn sign(credential: &Credential, message: &mut RequestMessage) -> Result<(), String> {
    if message.body.length() > 0 && !message.headers.contains_key(CONTENT_MD5) {
        message.set(CONTENT_MD5, content_md5::of(message)?)?;
    }
    if !message.headers.contains_key(MESSAGE_ID) {
        message.set(MESSAGE_ID, credential.nonce())?;
    }
    let key = match &credential.parsed_key {
        Some(key) => &**key,
        None => &credential.private_key()?,
    };
    sign_headers(credential.id()?, key, &message.method, &mut message.headers, credential.now)
}

/// Adds `Authorization`, and `Date` and `Message-Id` as the stock client writes them.
/// It is too slow for a network thread.
pub fn sign_headers(
    name: &str,
    key: &PrivateKey,
    method: &Method,
    headers: &mut HeaderMap,
    now: Timestamp,
) -> Result<(), String> {
    if !matches!(key.kind(), KeyKind::Dsa | KeyKind::Rsa(_)) {
        return Err("use a DSA or RSA key".into());
    }
    let value = |text: String| {
        HeaderValue::try_from(text).map_err(|_| "no header can carry the node's name")
    };
    headers.entry(DATE).or_insert(value(now.strftime("%Y%m%d%H%M%S%6f").to_string())?);
    headers.entry(MESSAGE_ID).or_insert(value(random_uuid().to_string())?);
    let text = signed_string(method, headers).map_err(|rejection| rejection.detail)?;
    let signature = URL_SAFE.encode(key.sign(Hash::Sha256, text.as_bytes())?);
    headers.insert(AUTHORIZATION, value(format!("{PROVIDER} {name}:{signature}"))?);
    Ok(())
}

fn message_id<'a>(request: &Request<'a>) -> Result<&'a str, Rejection> {
    let id = request
        .single(&MESSAGE_ID)?
        .ok_or_else(|| Reason::Policy.because("Message-Id is missing"))?;
    // An absent header adds no line to the signed string. A signed date, type or digest could
    // therefore be sent again as the Message-Id, if the headers after it were absent.
    let could_be_moved = request.single(&DATE)?.is_none()
        && (Date::parse(id).is_some()
            || request.single(&CONTENT_TYPE)?.is_none()
                && (is_media_type(id) || content_md5::parse(id).is_some()));
    match could_be_moved {
        true => Err(Reason::Policy.because("Message-Id could be the value of an absent header")),
        false => Ok(id),
    }
}

impl Scheme for Crypto {
    fn locate(&self, request: &Request) -> Option<Carrier> {
        request.authorization(PROVIDER).map(|_| Carrier::Header(AUTHORIZATION))
    }

    fn locations(&self) -> Vec<Location> {
        vec![Location::Authorization(PROVIDER), Location::Header(MESSAGE_ID)]
    }

    fn parts(&self, request: &Request, _body: &[u8]) -> Option<Parts> {
        let (credential, headers) =
            (request.authorization(PROVIDER)?, [CONTENT_MD5, CONTENT_TYPE, DATE, MESSAGE_ID]);
        let parts = parts::of(request, credential, None, &headers, self.freshness, Date::exact)?;
        Some(Parts { algorithms: vec![Algorithm::Rsa(Hash::Sha256)], ..parts })
    }

    fn key_checks(&self, name: Option<&str>) -> Vec<KeyCheck> {
        parts::key_checks(&self.nodes, name, |node, index| match &*node.keys[index] {
            NodeKey::Rsa { key, bits, .. } => SignatureCheck::all_for_rsa(key.as_ref(), *bits),
            NodeKey::Dsa(key) => {
                let (node, width) = (node.clone(), key.width());
                let check = |hash: AnyHash| {
                    let node = node.clone();
                    let verify = move |text: &[u8], signature: &[u8]| {
                        let NodeKey::Dsa(key) = &*node.keys[index] else { return false };
                        signature
                            .split_at_checked(width)
                            .is_some_and(|(r, s)| key.verify(&hash.of(text), r, s))
                    };
                    let usage = if hash == AnyHash::Sha256 { Usage::Always } else { Usage::Never };
                    let check = SignatureCheck::new(
                        format!("DSA and {}", hash.name()),
                        usage,
                        2 * width,
                        Box::new(verify),
                    );
                    SignatureCheck { is_pair: true, is_slow: true, ..check }
                };
                [AnyHash::Sha256, AnyHash::Sha1, AnyHash::Sha224, AnyHash::Sha512].map(check).into()
            }
        })
    }

    fn verify(&self, request: &Request, now: Timestamp) -> Result<Verdict, Rejection> {
        let (node, signature) =
            self.nodes.resolve(request.authorization(PROVIDER).unwrap_or_default())?;
        let text = signed_string(request.method, request.headers)?;

        // No text is valid as more than one of digest, media type and date, and the last line is the
        // Message-Id. So no value can be moved to another header under the same signature.
        let message_id = message_id(request)?.to_owned();
        let signed_at = self.check_date(request.single(&DATE)?, now)?;
        check_content_type(request.single(&CONTENT_TYPE)?)?;
        let body =
            content_md5::check(request, request.single(&CONTENT_MD5)?, self.require_content_md5)?;

        let costly = node.keys.iter().any(|key| matches!(key.key, NodeKey::Dsa(_)));
        let dated = matches!(self.freshness, Freshness::Within(_));
        let check = move || {
            let key = node.keys.iter().find(|key| key.verify(text.as_bytes(), &signature));
            let key = key.ok_or_else(|| {
                Reason::BadSignature
                    .because(format!("the signature is not that of `{}`", node.subject))
            })?;
            Ok(Verified {
                subject: Some(node.subject.clone()),
                key: Some(key.reference()),
                coverage: coverage(),
                bars_query_override: true,
                body,
                nonce: Some(Nonce {
                    dated,
                    ..Nonce::new(key.fingerprint(), &[message_id.as_bytes()], signed_at)
                }),
                ..Verified::default()
            })
        };
        Verdict::of(costly, check)
    }

    fn explain(&self, request: &Request, body: &[u8]) -> Explanation {
        Explanation {
            signed: signed_string(request.method, request.headers)
                .into_iter()
                .map(Into::into)
                .collect(),
            notes: content_md5::explain(request, body).into_iter().collect(),
        }
    }
}

impl Crypto {
    /// Checks `Date`, and returns the time from which the request's nonce must be kept.
    fn check_date(&self, date: Option<&str>, now: Timestamp) -> Result<i64, Rejection> {
        let unreadable = Reason::Policy.because("Date is in none of the three known spellings");
        let signed_at =
            date.map(|text| Date::parse(text).and_then(|date| date.exact()).ok_or(unreadable));
        match (self.freshness, signed_at.transpose()?) {
            (Freshness::Unchecked(_), _) => Ok(now.as_second()),
            (Freshness::Within(_), None) => Err(Reason::Policy.because("Date is missing")),
            (Freshness::Within(skew), Some(signed_at)) => {
                check_skew("Date", signed_at, now, skew.as_secs()).map(|()| signed_at)
            }
        }
    }
}
