//! `sign_as`: the credential with which a route signs what it forwards.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use jiff::Timestamp;
use serde_json::Value as Json;

use super::headers::{Edits, NameSet, is_reserved};
use crate::auth::{
    Credential, CredentialType, ReplayableBody, RequestMessage, SCHEMES, SchemeKind,
    custom_webhook, keyczar_key_set,
};
use crate::crypto::{Curve, KeyKind, PublicKey};
use crate::http::message::fold;
use crate::settings::{
    HasSchema, List, Map, Material, Number, Or, Pem, Schema, Table, Value, keys,
};

keys! {
    mod keys {
        /// The gateway signs forwarded requests with this scheme. [Each scheme](sign-as.md#schemes)
        /// uses some of the keys below.
        scheme: SchemeName = required;
        /// Identifies the gateway to the upstream, as a key id, a node or user name, or a token's
        /// `sub`.
        id: String;
        /// A shared secret, a token or a password.
        secret: Material;
        /// In place of `secret`: a private key, or the folder of a Keyczar key set.
        key: Pem;
        /// Selects the signing algorithm, such as `"HS256"`, `"sha1"` or `"rsa-v1_5-sha256"`.
        algorithm: String = described("one that suits the key");
        /// [Further headers to sign](sign-as.md#what-is-signed). A final `*` stands for any ending.
        headers: List<String>;
        /// The header that carries a token.
        header: HeaderName = described("`Authorization: Bearer`");
        /// How long a token or a signed URL lasts.
        lifetime: Duration = default("5m");
        /// The `kid` of a JWT.
        kid: String;
        /// Further claims of a JWT, such as `iss` and `aud`.
        claims: Map<Or<List<String>, Or<bool, Number>>>;
        /// Sets Hawk's `ext` field, which carries application data.
        ext: String;
        /// The `tag` of an HTTP message signature.
        tag: String;
        /// Selects the `cavage` or `webhook` format, with the same values as `format` in a source
        /// of that scheme.
        format: String;
        /// How a webhook with `format = "custom"` is signed.
        custom: custom_webhook::keys::Table;
        /// The AWS region to sign for.
        region: String = described("`\"us-east-1\"`");
        /// The AWS service to sign for, such as `"s3"`.
        service: String = described("`\"execute-api\"`");
        /// A signed URL also covers the method and path.
        sign_path: bool = default(false);
    }
}

/// The keys that every scheme takes. It lists its others in `sign_as_keys`.
static COMMON_KEYS: [&str; 3] = [keys::scheme.name, keys::secret.name, keys::key.name];

/// An upstream that believes these would rebuild another URL than the one that is signed.
const PUBLIC_ADDRESS: [HeaderName; 6] = [
    HOST,
    HeaderName::from_static("forwarded"),
    HeaderName::from_static("x-forwarded-host"),
    HeaderName::from_static("x-forwarded-port"),
    HeaderName::from_static("x-forwarded-prefix"),
    HeaderName::from_static("x-forwarded-proto"),
];

pub struct SignAs {
    pub kind: &'static SchemeKind,
    credential: Credential,
    /// The signature covers the body, which must therefore be held.
    pub covers_body: bool,
    /// One signature takes too long for a network thread.
    pub is_slow: bool,
    /// The headers that the route sets.
    own_headers: NameSet,
    /// The entries of `headers`, in lower case.
    listed_headers: Vec<String>,
}

/// The body of a trial signature, which notes whether it is read.
#[derive(Default)]
struct TrialBody(AtomicBool);

/// Describes the key `scheme`.
enum SchemeName {}

impl HasSchema for SchemeName {
    const SCHEMA: Schema = Schema::Words(|| {
        let can_sign = |kind: &&&SchemeKind| obstacle(kind).is_none();
        SCHEMES.iter().filter(can_sign).map(|kind| kind.name).collect()
    });
}

impl HasSchema for SignAs {
    const SCHEMA: Schema = Schema::Table(&[keys::ALL]);
}

impl SignAs {
    /// Adds to `edits` the caller's headers that must not reach an upstream that is called so.
    pub(super) fn read(value: &Value, edits: &mut Edits) -> Option<Self> {
        let mut table = value.table()?;
        let kind = table.require(&keys::scheme, "\"hawk\", or another").and_then(|it| scheme(&it));
        let listed_headers = table.value(&keys::headers).and_then(|it| it.each(read_pattern));
        let (secret, key) = (table.value(&keys::secret), table.value(&keys::key));
        let mut credential = read_options(&mut table);
        let kind = kind?;
        check_keys_apply(value, kind);
        // To some schemes, any lifetime asks for another form of signature.
        credential.lifetime.take_if(|_| !kind.sign_as_keys.contains(&keys::lifetime.name));
        match (secret, key) {
            (Some(secret), None) => read_secret(&secret, kind, &mut credential)?,
            (None, Some(key)) => read_key(&key, kind, &mut credential)?,
            (Some(_), Some(key)) => return key.fail("takes the place of `secret`; remove one"),
            (None, None) => {
                return value.fail("add secret = { env = \"NAME\" }, or key = \"private.key\"");
            }
        }
        let is_slow = match &credential.parsed_key {
            Some(key) => !matches!(key.kind(), KeyKind::Ed25519 | KeyKind::Ecdsa(Curve::P256)),
            // The scheme parses such a key for each signature.
            None => value.has(keys::key.name),
        };
        let mut sign_as = Self {
            kind,
            credential,
            covers_body: false,
            is_slow,
            own_headers: edits.set.iter().filter_map(|(name, _)| name.parse().ok()).collect(),
            listed_headers: listed_headers.unwrap_or_default(),
        };
        let written = value.check(sign_as.try_out(edits))?;
        if let Some(name) = written.iter().find(|name| sign_as.own_headers.contains(&fold(name))) {
            return value.fail(format!("writes the {name} header; remove it from `set_headers`"));
        }
        let envelope = kind.envelope.headers.iter().copied().map(HeaderName::from_static);
        edits.removed.extend(written.into_iter().chain(envelope).chain([AUTHORIZATION]));
        edits.removed.extend(PUBLIC_ADDRESS);
        Some(sign_as)
    }

    /// Signs at this moment, and with a new nonce.
    pub fn sign(&self, message: &mut RequestMessage) -> Result<(), String> {
        let credential = Credential { now: Timestamp::now(), ..self.credential.clone() };
        (self.kind.sign)(&credential, message)
    }

    /// Whether the scheme is shown this header, and so may sign it.
    pub fn signs(&self, name: &HeaderName) -> bool {
        name == CONTENT_TYPE || self.own_headers.contains(&fold(name)) || self.lists(name.as_str())
    }

    /// Whether `headers` has this name, which is in lower case.
    pub fn lists(&self, name: &str) -> bool {
        self.listed_headers.iter().any(|pattern| match pattern.strip_suffix('*') {
            Some(start) => name.starts_with(start),
            None => name == pattern,
        })
    }

    /// Whether a header that the scheme has written would let another party in, if they saw it.
    pub fn is_proof(&self, name: &HeaderName, value: &HeaderValue) -> bool {
        name == self.credential.header.as_ref().unwrap_or(&AUTHORIZATION)
            || (name.as_str().contains("signature") && name != "signature-input")
            || name == "x-shopify-hmac-sha256"
            || self.credential.webhook_layout.as_ref().is_some_and(|it| it.header == *name)
            || self.credential.secret().is_ok_and(|secret| value.as_bytes().ends_with(secret))
    }

    /// Signs one request, so that a key or option that cannot work is an error of the file. This
    /// also shows whether the scheme reads the body, and which headers it writes.
    fn try_out(&mut self, edits: &Edits) -> Result<Vec<HeaderName>, String> {
        let body = Arc::new(TrialBody::default());
        let message = RequestMessage::new(Method::POST, "http://localhost/");
        let mut message =
            RequestMessage { body: body.clone(), ..message.ok_or("cannot make a request")? };
        let own = edits.set.iter().filter_map(|(name, it)| Some((name.parse().ok()?, it.clone())));
        let mut own: HeaderMap = own.collect();
        // A custom webhook cannot be signed without the headers that its text names.
        for name in self.credential.webhook_layout.iter().flat_map(|it| it.signed.headers()) {
            own.entry(name).or_insert(HeaderValue::from_static("trial"));
            self.listed_headers.push(name.as_str().to_owned());
        }
        message.headers = own.clone();
        self.sign(&mut message).map_err(|why| match self.credential.secret() {
            Err(missing) if why == missing => {
                "this format takes no private key; write `secret`".into()
            }
            _ => with_key_names(&why),
        })?;
        self.covers_body = body.0.load(Relaxed);
        let written = message.headers.iter().filter(|(name, value)| own.get(*name) != Some(value));
        Ok(written.map(|(name, _)| name.clone()).collect())
    }
}

impl ReplayableBody for TrialBody {
    fn length(&self) -> u64 {
        1
    }

    fn for_each_chunk(&self, take: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        self.0.store(true, Relaxed);
        take(b"x");
        Ok(())
    }
}

fn scheme(value: &Value) -> Option<&'static SchemeKind> {
    let choices: Vec<_> = SCHEMES.iter().map(|&kind| (kind.name, kind)).collect();
    let kind = value.choice(&choices)?;
    obstacle(kind).map_or(Some(kind), |advice| value.fail(advice))
}

/// What to do instead, if the gateway cannot sign with the scheme.
fn obstacle(kind: &SchemeKind) -> Option<&'static str> {
    match kind.credential_type {
        CredentialType::Certificate => {
            Some("to show the upstream a certificate, set `cert` and `key` in `upstream_tls`")
        }
        CredentialType::Session => {
            Some("a session belongs to a browser; use \"jwt\" or \"bearer\"")
        }
        _ => None,
    }
}

fn read_options(table: &mut Table) -> Credential {
    let claims = table.entries(&keys::claims).into_iter();
    let header = table.value(&keys::header).and_then(|value| {
        let name: HeaderName = value.parse()?;
        match name != AUTHORIZATION && is_reserved(&name) {
            true => value.fail("the gateway itself manages this header; choose another"),
            false => Some(name),
        }
    });
    let format: Option<String> = table.optional(&keys::format);
    let is_custom = format.as_deref() == Some("custom");
    let layout = table.require_if(is_custom, &keys::custom, "{ header = \"X-Signature\" }");
    let layout = layout.and_then(|value| {
        let layout = custom_webhook::read(&mut value.table()?)?;
        if is_custom { Some(layout) } else { value.fail("applies only with format = \"custom\"") }
    });
    Credential {
        format,
        webhook_layout: layout.map(Box::new),
        claims: claims.filter_map(|(name, it)| Some((name.to_owned(), read_claim(&it)?))).collect(),
        header,
        id: table.optional(&keys::id),
        algorithm: table.optional(&keys::algorithm),
        lifetime: Some(table.get(&keys::lifetime)),
        key_id: table.optional(&keys::kid),
        ext: table.optional(&keys::ext),
        tag: table.optional(&keys::tag),
        region: table.optional(&keys::region),
        service: table.optional(&keys::service),
        sign_path: table.get(&keys::sign_path),
        hashes_empty_body: true,
        ..Credential::default()
    }
}

fn read_claim(value: &Value) -> Option<Json> {
    let number = || value.as_i64().map(Json::from).or(value.as_f64().map(Json::from));
    let single = value.as_str().map(Json::from).or(value.as_bool().map(Json::from)).or_else(number);
    single.or_else(|| value.each(|item| item.string().map(Json::from)).map(Json::from))
}

fn read_pattern(value: &Value) -> Option<String> {
    let pattern = value.string()?.to_ascii_lowercase();
    let name = pattern.strip_suffix('*').unwrap_or(&pattern);
    match name.parse::<HeaderName>().is_ok() && !name.contains('*') {
        true => Some(pattern),
        false => value.fail("write a header's name, or the start of one and then `*`"),
    }
}

fn check_keys_apply(table: &Value, kind: &SchemeKind) {
    let applies = |name: &&str| COMMON_KEYS.contains(name) || kind.sign_as_keys.contains(name);
    for name in keys::ALL.iter().map(|key| key.name).filter(|name| !applies(name)) {
        if let Some(value) = table.field(name) {
            value.error(format!("has no effect with \"{}\"; remove it", kind.name));
        }
    }
}

fn read_secret(value: &Value, kind: &SchemeKind, credential: &mut Credential) -> Option<()> {
    let secret: Material = value.parse()?;
    if PublicKey::resembles(secret.expose()) {
        return value.fail(match kind.credential_type {
            CredentialType::SigningKey => "holds a key, and not a shared secret; write it as `key`",
            _ => "holds a key, but this scheme takes a shared secret",
        });
    }
    credential.secret = Some(secret);
    Some(())
}

fn read_key(value: &Value, kind: &SchemeKind, credential: &mut Credential) -> Option<()> {
    if kind.credential_type != CredentialType::SigningKey {
        if !kind.sign_as_keys.contains(&keys::key.name) {
            return value.fail(format!("\"{}\" takes no private key; write `secret`", kind.name));
        }
        // Only some of its formats take one, and the others might send `secret` as it is.
        credential.key = Some(Material::from_path_or_reference(value)?);
        return Some(());
    }
    if value.as_str().is_some_and(|path| value.resolve(path).is_dir()) {
        let primary = value.check(keyczar_key_set::primary(&value.input()?))?;
        credential.secret = Some(value.check(Material::from_file(&primary))?);
        return Some(());
    }
    credential.secret = Some(Material::from_path_or_reference(value)?);
    credential.parsed_key = Some(Arc::new(value.check(credential.private_key())?));
    Some(())
}

/// Schemes word their errors for `countersign sign`, whose options are named as these keys are.
fn with_key_names(message: &str) -> String {
    let reword = |word: &str| match word.strip_prefix("--") {
        Some(option) => {
            let name = option.trim_end_matches([',', ';']);
            format!("`{}`{}", name.replace('-', "_"), &option[name.len()..])
        }
        None => word.to_owned(),
    };
    message.split(' ').map(reword).collect::<Vec<_>>().join(" ")
}
