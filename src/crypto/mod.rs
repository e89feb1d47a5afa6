//! Keys, digests and MACs, for schemes and services alike.

mod certificate;
mod hash;
mod mac;
pub mod pem;
mod private_key;

pub use certificate::{Issuer, certificate_terms, check_holder, parse_certificate};
pub use hash::Hash;
pub use mac::MacKey;
pub use private_key::{Curve, KeyKind, PrivateKey, der_signature, padded};

/// Unguessable hex digits, 128 bits of them.
pub fn random_id() -> String {
    hex::encode(rand::random::<[u8; 16]>())
}
