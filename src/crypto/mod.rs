//! Keys, digests and MACs, for schemes and services alike.

mod certificate;
mod hash;
mod mac;
pub mod pem;

pub use certificate::certificate_terms;
pub use hash::Hash;
pub use mac::MacKey;

/// Unguessable hex digits, 128 bits of them.
pub fn random_id() -> String {
    hex::encode(rand::random::<[u8; 16]>())
}
