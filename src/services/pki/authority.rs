//! The CA itself: a P-384 key that is stored sealed, or the operator's `ca_key`. Everything here is
//! slow.

use std::num::NonZeroU32;
use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::pbkdf2::{self, PBKDF2_HMAC_SHA256};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DnType,
    ExtendedKeyUsagePurpose, IsCa, Issuer, KeyIdMethod, KeyUsagePurpose, PublicKeyData,
    RevokedCertParams,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use time::OffsetDateTime;

use super::published::SignedList;
use crate::auth::BUILTIN_ORGANIZATION;
use crate::clock::now;
use crate::crypto::{
    Curve, Hash, KeyKind, P384Key, PublicKey, SignError, SignerKey, certificate_terms,
    check_holder, pem,
};
use crate::settings::Secret;

const ITERATIONS: NonZeroU32 = NonZeroU32::new(600_000).unwrap();
/// Certificates start this many seconds early, so that they work where a clock is behind.
const BACKDATE: i64 = 300;
pub const DAY: i64 = 86_400;

/// The CA's certificate and sealed key, which are stored as JSON.
#[derive(Serialize, Deserialize)]
pub struct Authority {
    common_name: String,
    pub certificate_pem: String,
    pub fingerprint: String,
    created_at: i64,
    pub expires_at: i64,
    /// Absent if the CA was made with a `ca_key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<Sealed>,
}

/// PKCS#8 under AES-256-GCM, with a key from PBKDF2-HMAC-SHA256.
#[derive(Serialize, Deserialize)]
struct Sealed {
    iterations: NonZeroU32,
    salt: [u8; 32],
    nonce: [u8; 12],
    ciphertext: Vec<u8>,
}

pub struct Unlocked {
    key: CaKey,
    certificate_pem: String,
    expires_at: i64,
}

enum CaKey {
    Unsealed(Box<P384Key>),
    Configured(Arc<SignerKey>),
}

pub struct Issued {
    pub certificate_pem: String,
    /// Present if the CA made the key.
    pub private_key_pem: Option<String>,
    pub fingerprint: String,
    pub expires_at: i64,
}

impl Authority {
    /// Makes a CA with a new key, which `password` seals.
    pub fn create(common_name: String, days: i64, password: &[u8]) -> Result<Self, SignError> {
        let key = P384Key::generate();
        let sealed = Sealed::new(key.to_pkcs8()?.as_bytes().to_vec(), password)?;
        Self::new(common_name, days, Some(sealed), |terms| Ok(terms.self_signed(&key)?))
    }

    /// Makes a CA of which only the certificate is stored.
    pub fn create_with(common_name: String, days: i64, key: &SignerKey) -> Result<Self, SignError> {
        Self::new(common_name, days, None, |terms| {
            key.sign_certificate(|signer| terms.self_signed(signer))
        })
    }

    fn new(
        common_name: String,
        days: i64,
        key: Option<Sealed>,
        sign: impl FnOnce(CertificateParams) -> Result<rcgen::Certificate, SignError>,
    ) -> Result<Self, SignError> {
        let created_at = now();
        let expires_at = created_at + days * DAY;
        let mut terms = certificate_terms(
            &[(DnType::CommonName, &common_name)],
            created_at - BACKDATE,
            expires_at,
        )?;
        terms.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        terms.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let certificate = sign(terms)?;
        Ok(Self {
            common_name,
            certificate_pem: certificate.pem(),
            fingerprint: fingerprint(&certificate),
            created_at,
            expires_at,
            key,
        })
    }

    pub fn unlock_with(&self, key: Arc<SignerKey>) -> Result<Unlocked, String> {
        check_holder(&pem::certificates(self.certificate_pem.as_bytes())?[0], &key)
            .map_err(|_| "the stored CA was not made with this `ca_key`")?;
        Ok(self.unlocked(CaKey::Configured(key)))
    }

    fn unlocked(&self, key: CaKey) -> Unlocked {
        Unlocked { key, certificate_pem: self.certificate_pem.clone(), expires_at: self.expires_at }
    }

    /// Opens the key with any of the passwords. If that was not the first, the key is sealed again
    /// under the first, and the returned flag tells the caller to store it.
    pub fn unlock(&mut self, passwords: &[Secret]) -> Result<(Unlocked, bool), String> {
        let sealed =
            self.key.as_ref().ok_or("the stored CA was made with a `ca_key`; set it again")?;
        let opened = passwords
            .iter()
            .enumerate()
            .find_map(|(index, password)| Some((index, sealed.open(password.expose())?)));
        let (index, key) = opened.ok_or("no `ca_password` opens the CA's key")?;
        let unlocked = self.unlocked(CaKey::Unsealed(Box::new(P384Key::from_pkcs8(&key)?)));
        if index > 0 {
            self.key = Some(Sealed::new(key, passwords[0].expose())?);
        }
        Ok((unlocked, index > 0))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        json!(self).to_string().into()
    }

    pub fn describe(&self) -> Json {
        let key_algorithm =
            match PublicKey::from_text(self.certificate_pem.as_bytes()).map(|key| key.kind()) {
                Ok(KeyKind::Rsa(bits)) => format!("rsa:{bits}"),
                Ok(KeyKind::Ecdsa(Curve::P256)) => "ec:secp256r1".into(),
                Ok(KeyKind::Ecdsa(Curve::P521)) => "ec:secp521r1".into(),
                _ => "ec:secp384r1".into(),
            };
        json!({
            "common_name": self.common_name, "fingerprint_sha1": self.fingerprint, "key_algorithm": key_algorithm,
            "created_at": self.created_at, "expires_at": self.expires_at,
        })
    }
}

impl Unlocked {
    pub fn belongs_to(&self, authority: &Authority) -> bool {
        self.certificate_pem == authority.certificate_pem
    }

    /// Makes a key, and a certificate for it.
    pub fn issue(&self, serial: i64, common_name: &str, days: i64) -> Result<Issued, SignError> {
        let key = P384Key::generate();
        let private_key_pem = Some(pem::encode("PRIVATE KEY", key.to_pkcs8()?.as_bytes()));
        Ok(Issued { private_key_pem, ..self.certify(&key, serial, common_name, days)? })
    }

    pub fn certify(
        &self,
        key: &impl PublicKeyData,
        serial: i64,
        common_name: &str,
        days: i64,
    ) -> Result<Issued, SignError> {
        let now = now();
        if self.expires_at <= now {
            return Err("the CA has expired".into());
        }
        let expires_at = self.expires_at.min(now + days * DAY);
        let name =
            [(DnType::OrganizationName, BUILTIN_ORGANIZATION), (DnType::CommonName, common_name)];
        let mut terms = certificate_terms(&name, now - BACKDATE, expires_at)?;
        terms.serial_number = Some(serial.unsigned_abs().into());
        terms.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        let certificate = match &self.key {
            CaKey::Unsealed(own) => {
                terms.signed_by(key, &Issuer::from_ca_cert_pem(&self.certificate_pem, &**own)?)?
            }
            CaKey::Configured(own) => own.sign_certificate(|signer| {
                terms.signed_by(key, &Issuer::from_ca_cert_pem(&self.certificate_pem, signer)?)
            })?,
        };
        Ok(Issued {
            certificate_pem: certificate.pem(),
            private_key_pem: None,
            fingerprint: fingerprint(&certificate),
            expires_at,
        })
    }

    /// Signs a list of these serial numbers, each with the time of its revocation. `count` is the
    /// number of all revocations so far.
    pub fn sign_list(
        &self,
        revoked: &[(String, i64)],
        count: i64,
        days: i64,
    ) -> Result<SignedList, SignError> {
        let time = |seconds| OffsetDateTime::from_unix_timestamp(seconds).map_err(text);
        let entry = |(serial, at): &(String, i64)| -> Result<_, String> {
            Ok(RevokedCertParams {
                serial_number: u64::from_str_radix(serial, 16).map_err(text)?.into(),
                revocation_time: time(*at)?,
                reason_code: None,
                invalidity_date: None,
            })
        };
        let now = now();
        let expires_at = now + days * DAY;
        let terms = CertificateRevocationListParams {
            this_update: time(now - BACKDATE)?,
            next_update: time(expires_at)?,
            // With the count first, a fuller list has a higher number whichever gateway signs it.
            crl_number: [count.to_be_bytes(), now.to_be_bytes()].concat().into(),
            issuing_distribution_point: None,
            revoked_certs: revoked.iter().map(entry).collect::<Result<_, _>>()?,
            key_identifier_method: KeyIdMethod::Sha256,
        };
        let list = match &self.key {
            CaKey::Unsealed(own) => {
                terms.signed_by(&Issuer::from_ca_cert_pem(&self.certificate_pem, &**own)?)?
            }
            CaKey::Configured(own) => own.sign_certificate(|signer| {
                terms.signed_by(&Issuer::from_ca_cert_pem(&self.certificate_pem, signer)?)
            })?,
        };
        Ok(SignedList::new(list.der(), now, expires_at))
    }
}

impl Sealed {
    fn new(mut secret: Vec<u8>, password: &[u8]) -> Result<Self, String> {
        let sealed = Self {
            iterations: ITERATIONS,
            salt: rand::random(),
            nonce: rand::random(),
            ciphertext: Vec::new(),
        };
        let (cipher, nonce) = sealed.cipher(password).ok_or("cannot derive a key")?;
        cipher.seal_in_place_append_tag(nonce, Aad::empty(), &mut secret).map_err(text)?;
        Ok(Self { ciphertext: secret, ..sealed })
    }

    fn open(&self, password: &[u8]) -> Option<Vec<u8>> {
        let (cipher, nonce) = self.cipher(password)?;
        Some(cipher.open_in_place(nonce, Aad::empty(), &mut self.ciphertext.clone()).ok()?.to_vec())
    }

    fn cipher(&self, password: &[u8]) -> Option<(LessSafeKey, Nonce)> {
        let mut key = [0; 32];
        pbkdf2::derive(PBKDF2_HMAC_SHA256, self.iterations, &self.salt, password, &mut key);
        Some((
            LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).ok()?),
            Nonce::assume_unique_for_key(self.nonce),
        ))
    }
}

fn fingerprint(certificate: &rcgen::Certificate) -> String {
    hex::encode(Hash::Sha1.of(certificate.der()))
}

fn text(error: impl ToString) -> String {
    error.to_string()
}
