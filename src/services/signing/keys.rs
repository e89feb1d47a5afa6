//! Reads the keys and certificates in a signer's table.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustls::pki_types::CertificateDer;

use crate::clock::now;
use crate::crypto::{Curve, Issuer, KeyKind, SignerKey, pem};
use crate::settings::{Key, Pem, Required, Table, Value, keys};

keys! {
    pub mod ecdsa_keys {
        /// Makes deterministic ECDSA signatures, as RFC 6979 describes. It needs a P-384 key that
        /// is not in hardware.
        deterministic: bool = default(false);
    }
}

/// Reads an RSA or ECDSA key, with its public half in base64.
pub fn read_key(table: &mut Table, key: &Key<SignerKey, Required>) -> Option<(SignerKey, String)> {
    let value = table.require(key, "{ file = \"key.pem\" }")?;
    let private = value.parse()?;
    warn_if_short(&value, private.kind());
    let public = STANDARD.encode(value.check(private.public_der())?);
    Some((private, public))
}

pub fn warn_if_short(value: &Value, kind: KeyKind) {
    if let KeyKind::Rsa(bits @ ..2048) = kind {
        value.warn(format!(
            "the RSA key has only {bits} bits; use 2048 or more if verifiers can take a new key"
        ));
    }
}

/// The `deterministic` key, if it is true. A loader reads it before anything that can fail, so that
/// it is not reported as unknown, and checks it once the signer's key is known.
pub struct Deterministic<'a>(Option<Value<'a>>);

impl<'a> Deterministic<'a> {
    pub fn read(table: &mut Table<'a>) -> Self {
        let is_on = table.get(&ecdsa_keys::deterministic);
        Self(table.written(&ecdsa_keys::deterministic).filter(|_| is_on))
    }

    /// Returns whether it is on, which is an error unless the signer's key is of the `kind` P-384.
    pub fn check(&self, kind: KeyKind) -> Option<bool> {
        match &self.0 {
            Some(value) if kind != KeyKind::Ecdsa(Curve::P384) => {
                value.fail("applies only to a P-384 key; remove it, or use such a key")
            }
            value => Some(value.is_some()),
        }
    }

    /// Returns `key`, which signs as RFC 6979 describes if this is on.
    pub fn apply(&self, key: SignerKey) -> Option<SignerKey> {
        self.check(key.kind())?;
        match (&self.0, key) {
            (Some(value), SignerKey::Memory(key)) => {
                value.check(key.into_deterministic()).map(SignerKey::Memory)
            }
            (Some(value), SignerKey::Token(_)) => value
                .fail("cannot apply to a key in a token, which chooses its own nonces; remove it"),
            (None, key) => Some(key),
        }
    }
}

pub fn read_certificate(
    table: &mut Table,
    key: &Key<Pem, Required>,
) -> Option<CertificateDer<'static>> {
    let value = table.require(key, "{ file = \"certificate.pem\" }")?;
    pem::load_certificates(&value)?.into_iter().next()
}

pub fn read_issuer(
    table: &mut Table,
    key: &Key<SignerKey, Required>,
    certificate: &Key<Pem, Required>,
) -> Option<Issuer> {
    let (key, certificate) = (read_key(table, key), read_certificate(table, certificate));
    let issuer = table.itself().check(Issuer::new(certificate?, key?.0))?;
    // Only a warning, so that one signer's date never stops the others from starting.
    if issuer.expires_at < now() + 30 * 86_400 {
        table.itself().warn("the issuer's certificate has expired, or will within 30 days");
    }
    Some(issuer)
}
