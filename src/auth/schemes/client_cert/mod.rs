//! Client certificates, from the gateway's own handshake or from a trusted proxy's header.

mod authority;
mod failure;
mod list;
mod name;
mod revocation;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use http::HeaderName;
use jiff::Timestamp;
use sha2::{Digest, Sha256};

use self::authority::Authorities;
use crate::auth::certificate::{
    CertificateLookup, CertificateStatus, ClientCertificate, SSL_CLIENT_SHA1, Terms,
};
use crate::auth::certificate_names::Naming;
use crate::auth::credential::Credential;
use crate::auth::encoding::decode_fingerprint;
use crate::auth::keys::{Fingerprint, KeyRef, KeyRing, Listed};
use crate::auth::kind::{CredentialType, SchemeKind, Starter, StarterKey};
use crate::auth::message::RequestMessage;
use crate::auth::request::Request;
use crate::auth::scheme::{Explanation, LoadedScheme, Needs, Properties, Scheme};
use crate::auth::verdict::{Carrier, Reason, Rejection, Subject, Verdict, Verified};
use crate::settings::{List, Map, Material, Pem, Rotatable, Secret, Table, Value, keys};

keys! {
    mod keys {
        /// Maps each subject to its certificate's SHA-1 or SHA-256 fingerprint. Write it in hex, in
        /// upper or lower case, with or without colons.
        fingerprints: Map<List<Rotatable<String>>>;
        /// Accepts certificates that these CAs issued.
        ca: Authorities;
        /// Certificates are checked against these [revocation
        /// lists](schemes/client-cert.md#revocation-lists) of the CAs in `ca`, in PEM or DER.
        crl: List<Pem>;
        /// A revocation list stays usable for this long after its `nextUpdate`. After that, its
        /// CA's certificates are refused.
        crl_grace: Duration = default("0s");
        /// Accepts certificates that the [built-in CA](paste.md#certificate-authority) issued.
        builtin_ca: bool = default(false);
        /// For a certificate from a CA, the subject is the first of these fields that it has, or
        /// else its fingerprint.
        subject: List<Naming> = described("common name for `ca`, fingerprint for `builtin_ca`");
        /// Accepts any certificate whose private key the client holds.
        any_certificate: bool = default(false);
        /// Trusts the fingerprint in `X-SSL-Client-SHA1` if the request has this secret in
        /// `X-Proxy-Secret`.
        proxy_secret: List<Rotatable<Secret>>;
        /// Trusts the fingerprint in `X-SSL-Client-SHA1` if the request comes from one of
        /// `trusted_proxies`.
        trust_header: bool = default(false);
    }
}

pub static KIND: SchemeKind = SchemeKind {
    credential_type: CredentialType::Certificate,
    ..SchemeKind::new("client-cert", &[keys::ALL], load, sign, STARTER)
};

const STARTER: Starter = Starter {
    key: StarterKey::Certificate,
    settings: "fingerprints = { client = \"{fingerprint}\" } # or `ca`",
    request_options: &[],
};

const PROXY_SECRET: HeaderName = HeaderName::from_static("x-proxy-secret");

struct ClientCert {
    /// The names of pinned certificates, by SHA-1 or SHA-256 fingerprint.
    pinned: HashMap<Vec<u8>, Listed<Subject>>,
    authorities: Option<Arc<Authorities>>,
    builtin_ca: bool,
    naming: Option<Arc<[Naming]>>,
    any_certificate: bool,
    /// Digests of the accepted `X-Proxy-Secret` values.
    proxy_secrets: Vec<Listed<[u8; 32]>>,
    trust_header: bool,
}

fn load(table: &mut Table) -> Option<LoadedScheme> {
    let mut ring = KeyRing::default();
    let secrets = table.value(&keys::proxy_secret).and_then(|list| {
        ring.read_secrets(&list, |_, secret| Some(Sha256::digest(secret.expose()).into()))
    });
    let pinned = table.value(&keys::fingerprints).map(|value| load_pins(&value, &mut ring));
    let source = ClientCert {
        pinned: pinned.unwrap_or_default(),
        authorities: load_authorities(table).map(Arc::new),
        builtin_ca: table.get(&keys::builtin_ca),
        naming: table.optional(&keys::subject).map(|kinds| kinds.0.into()),
        any_certificate: table.get(&keys::any_certificate),
        proxy_secrets: secrets.unwrap_or_default(),
        trust_header: table.get(&keys::trust_header),
    };
    let names_a_way =
        table.has(&keys::fingerprints) || table.has(&keys::ca) || table.has(&keys::proxy_secret);
    if !(names_a_way || source.builtin_ca || source.any_certificate || source.trust_header) {
        return table.itself().fail(
            "accepts no certificate; add `fingerprints`, `ca`, `builtin_ca`, `any_certificate`, \
             `proxy_secret` or `trust_header`",
        );
    }
    let has_only_pins = !source.pinned.is_empty()
        && source.authorities.is_none()
        && !source.any_certificate
        && !source.builtin_ca;
    let needs = Needs {
        certificate: source.wants_certificate(),
        trusted_proxies: source.trust_header,
        pki: source.builtin_ca,
        body: false,
    };
    let accepts_others = !source.pinned.is_empty() || source.any_certificate || source.builtin_ca;
    let issuers = source.authorities.as_deref().filter(|_| !accepts_others);
    let properties = Properties {
        issuers: issuers.map(Authorities::names).unwrap_or_default(),
        subjects: has_only_pins
            .then(|| source.pinned.values().map(|pin| pin.key.clone()).collect()),
        keys: ring,
        needs,
        ..Properties::default()
    };
    Some(LoadedScheme::new(source, properties))
}

/// Adds nothing, because the TLS handshake carries the credential.
fn sign(_: &Credential, _: &mut RequestMessage) -> Result<(), String> {
    Ok(())
}

fn load_authorities(table: &mut Table) -> Option<Authorities> {
    let (authorities, grace) = (table.optional(&keys::ca), table.get(&keys::crl_grace));
    match table.value(&keys::crl) {
        Some(lists) if !table.has(&keys::ca) => {
            lists.fail("needs the lists' authorities; add `ca`")
        }
        Some(lists) => authorities?.with_lists(&lists, grace),
        None => {
            table
                .written(&keys::crl_grace)
                .inspect(|grace| grace.warn("has no effect without `crl`"));
            authorities
        }
    }
}

fn load_pins(value: &Value, ring: &mut KeyRing) -> HashMap<Vec<u8>, Listed<Subject>> {
    let mut pinned = HashMap::new();
    for (name, value) in value.entries() {
        let fingerprints = ring.read(&value, Some(name), |item| {
            let text = match item.as_str() {
                Some(text) => text.to_owned(),
                None => String::from_utf8_lossy(item.parse::<Material>()?.expose()).into_owned(),
            };
            // `openssl x509 -fingerprint` prints a label first.
            let digits = text.rsplit('=').next().and_then(decode_fingerprint);
            let fingerprint = digits.filter(|bytes| matches!(bytes.len(), 20 | 32));
            let digest = fingerprint
                .or_else(|| item.fail("write the certificate's SHA-1 or SHA-256 in hex"))?;
            let fingerprint = Fingerprint::of_public(&digest);
            Some((digest, fingerprint))
        });
        let Some(subject) = Subject::configured(name, &value) else { continue };
        for fingerprint in fingerprints.unwrap_or_default() {
            let pin = fingerprint.with(subject.clone());
            let other = &pinned.entry(fingerprint.key).or_insert(pin).key;
            if *other != subject {
                value.error(format!("is the same certificate as `{other}`; keep one name"));
            }
        }
    }
    pinned
}

impl Scheme for ClientCert {
    fn locate(&self, request: &Request) -> Option<Carrier> {
        let from_handshake = request.certificate.is_some() && self.wants_certificate();
        (from_handshake || self.believes_header(request)).then_some(Carrier::Connection)
    }

    fn verify(&self, request: &Request, now: Timestamp) -> Result<Verdict, Rejection> {
        if request.certificate_status == CertificateStatus::Revoked {
            return Err(Reason::Revoked.because("the built-in CA has revoked the certificate"));
        }
        let is_ours = self.builtin_ca && request.certificate_status == CertificateStatus::Valid;
        match request.certificate.filter(|_| !self.believes_header(request)) {
            Some(certificate) => self.verify_handshake(certificate, is_ours, now),
            None => self.verify_header(request, is_ours).map(Verdict::from),
        }
    }

    fn certificate_to_look_up(&self, request: &Request) -> Option<CertificateLookup> {
        match request.certificate.filter(|_| !self.believes_header(request)) {
            Some(certificate) => certificate.lookup(),
            None => reported_fingerprint(request).ok().map(CertificateLookup::Fingerprint),
        }
    }

    fn explain(&self, request: &Request, _body: &[u8]) -> Explanation {
        let shown = request.certificate.map(|own| {
            format!(
                "the certificate has SHA-1 {} and SHA-256 {}",
                hex::encode(own.sha1),
                hex::encode(own.sha256)
            )
        });
        let ignored =
            request.headers.contains_key(SSL_CLIENT_SHA1) && !self.believes_header(request);
        let ignored = ignored.then(|| {
            "X-SSL-Client-SHA1 counts only with the source's `proxy_secret` or `trust_header`"
                .to_owned()
        });
        let names = request.certificate.into_iter().flat_map(|own| own.names.describe());
        Explanation {
            notes: shown.into_iter().chain(names).chain(ignored).collect(),
            ..Explanation::default()
        }
    }
}

impl ClientCert {
    fn wants_certificate(&self) -> bool {
        !self.pinned.is_empty()
            || self.authorities.is_some()
            || self.builtin_ca
            || self.any_certificate
    }

    /// Whether the request has a fingerprint header from a sender that may vouch for one.
    fn believes_header(&self, request: &Request) -> bool {
        let opted_in = self.trust_header || !self.proxy_secrets.is_empty();
        opted_in
            && request.headers.get_all(SSL_CLIENT_SHA1).iter().any(|value| !value.is_empty())
            && (!self.trust_header || request.from_trusted_proxy)
            && (self.proxy_secrets.is_empty() || self.proxy_secret_of(request).is_some())
    }

    fn proxy_secret_of(&self, request: &Request) -> Option<&Listed<[u8; 32]>> {
        let sent = Sha256::digest(request.single(&PROXY_SECRET).ok()??);
        self.proxy_secrets.iter().find(|secret| verify_slices_are_equal(&secret.key, &sent).is_ok())
    }

    fn verify_header(&self, request: &Request, is_ours: bool) -> Result<Verified, Rejection> {
        let sha1 = reported_fingerprint(request)?;
        let (pin, secret) = (self.pinned.get(&sha1[..]), self.proxy_secret_of(request));
        let key = match pin.zip(secret) {
            Some((pin, secret)) => {
                Some(KeyRef::Pair([pin.info.clone(), secret.info.clone()].into()))
            }
            None => pin.map(Listed::reference).or(secret.map(Listed::reference)),
        };
        match pin {
            Some(pin) => Ok(Verified { key, ..verified(Some(pin.key.clone()), &sha1) }),
            // A source that lists no certificates of its own leaves the choice to the proxy.
            None if is_ours || self.any_certificate || !self.wants_certificate() => {
                Ok(Verified { key, ..verified(None, &sha1) })
            }
            None => Err(not_accepted(&sha1)),
        }
    }

    fn verify_handshake(
        &self,
        certificate: &Arc<ClientCertificate>,
        is_ours: bool,
        now: Timestamp,
    ) -> Result<Verdict, Rejection> {
        certificate.check_validity(now)?;
        let (sha1, expires_at) = (certificate.sha1, Some(certificate.not_after + 1));
        let verified = move |name| Verified { expires_at, ..verified(name, &sha1) };
        let pin = self.pinned.get(&certificate.sha256[..]).or_else(|| self.pinned.get(&sha1[..]));
        if let Some(authorities) = self.authorities.as_ref().filter(|_| pin.is_some() || is_ours) {
            authorities.check_alone(certificate)?;
        }
        if let Some(pin) = pin {
            let key = Some(pin.reference());
            return Ok(Verified { key, ..verified(Some(pin.key.clone())) }.into());
        }
        if is_ours {
            // Whoever asks the built-in CA chooses the name, so it counts only if the source says so.
            let kinds = self.naming.as_deref().unwrap_or_default();
            return Ok(verified(certificate.names.choose(kinds, false)).into());
        }
        let Some(authorities) = &self.authorities else {
            return match self.any_certificate {
                true => Ok(verified(None).into()),
                false => Err(not_accepted(&sha1)),
            };
        };

        // A name is trusted only if one of the source's CAs issued the certificate.
        if let Some(terms) = authorities.recently_vouched_for(certificate, now) {
            return Ok(verified(issued_name(certificate, self.naming.as_deref(), terms)).into());
        }
        let (authorities, certificate) = (authorities.clone(), certificate.clone());
        let (naming, any_certificate) = (self.naming.clone(), self.any_certificate);
        Ok(Verdict::Costly(Box::new(move || match authorities.vouch_for(&certificate, now) {
            Ok(terms) => Ok(verified(issued_name(&certificate, naming.as_deref(), terms))),
            Err(Rejection { reason: Reason::BadCertificate, .. }) if any_certificate => {
                authorities.check_alone(&certificate).map(|()| verified(None))
            }
            Err(rejection) => Err(rejection),
        })))
    }
}

fn issued_name(
    certificate: &ClientCertificate,
    naming: Option<&[Naming]>,
    terms: Terms,
) -> Option<Subject> {
    certificate.names.choose(naming.unwrap_or(&[Naming::CommonName]), terms.is_constrained)
}

fn reported_fingerprint(request: &Request) -> Result<[u8; 20], Rejection> {
    let sha1 = request.single(&SSL_CLIENT_SHA1)?.and_then(decode_fingerprint);
    sha1.and_then(|bytes| bytes.try_into().ok())
        .ok_or_else(|| Reason::Unreadable.because("X-SSL-Client-SHA1 is not 40 hex digits"))
}

/// The subject is `name`, or the certificate's fingerprint if there is none.
fn verified(name: Option<Subject>, sha1: &[u8; 20]) -> Verified {
    let hex = hex::encode(sha1);
    let asserted = hex.parse().into_iter().map(|value| (SSL_CLIENT_SHA1, value)).collect();
    Verified { subject: name.or(Subject::new(&hex)), asserted, ..Verified::default() }
}

fn not_accepted(sha1: &[u8; 20]) -> Rejection {
    Reason::UnknownKey
        .because(format!("certificate {} is not one that the source accepts", hex::encode(sha1)))
}
