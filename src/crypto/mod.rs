//! Keys, digests and MACs, for schemes and services alike.

mod certificate;
mod hash;
mod mac;
pub mod pem;
mod private_key;
mod public_key;

pub use certificate::{Issuer, certificate_terms, check_holder, parse_certificate};
pub use hash::Hash;
pub use mac::{MacKey, Tag};
pub use private_key::{Curve, KeyKind, PrivateKey, der_signature, dsa_public_key, padded};
pub use public_key::{Algorithm, PublicKey, Verifier};

/// Unguessable hex digits, 128 bits of them.
pub fn random_id() -> String {
    hex::encode(rand::random::<[u8; 16]>())
}

pub fn random_uuid() -> uuid::Uuid {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid()
}
