//! A public key of one source, and the tokens that it has lately verified.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Named;
use crate::crypto::{PublicKey, Verifier};

/// Tokens remembered per key. A newcomer takes the place of whichever has its slot.
const SLOTS: usize = 8192;

pub struct Key {
    /// `None` answers to any `kid`.
    pub id: Option<String>,
    verifiers: Vec<(&'static str, Verifier)>,
    /// SHA-256 of tokens whose signature held. It spares the signature alone, never the claims,
    /// and it goes when the key does.
    verified: Mutex<Vec<Option<[u8; 32]>>>,
}

impl Key {
    /// `None` if the key suits none of the algorithms.
    pub fn new<'a>(
        id: Option<&str>,
        key: &PublicKey,
        algorithms: impl Iterator<Item = &'a Named>,
    ) -> Option<Arc<Self>> {
        let verifiers: Vec<_> = algorithms
            .filter_map(|&(name, algorithm)| Some((name, key.verifier(algorithm)?)))
            .collect();
        (!verifiers.is_empty()).then(|| {
            Arc::new(Self { id: id.map(str::to_owned), verifiers, verified: Mutex::default() })
        })
    }

    pub fn answers_to(&self, kid: Option<&str>, algorithm: &str) -> bool {
        self.id.as_deref().zip(kid).is_none_or(|(own, named)| own == named)
            && self.verifiers.iter().any(|(name, _)| *name == algorithm)
    }

    pub fn is_costly(&self) -> bool {
        self.verifiers.iter().any(|(_, verifier)| verifier.is_costly)
    }

    pub fn verify(&self, algorithm: &str, message: &[u8], signature: &[u8]) -> bool {
        self.verifiers
            .iter()
            .any(|(name, verifier)| *name == algorithm && verifier.verify(message, signature))
    }

    pub fn remembers(&self, digest: &[u8; 32]) -> bool {
        self.verified.lock().get(slot(digest)) == Some(&Some(*digest))
    }

    pub fn remember(&self, digest: [u8; 32]) {
        let mut verified = self.verified.lock();
        verified.resize(SLOTS, None);
        verified[slot(&digest)] = Some(digest);
    }
}

fn slot(digest: &[u8; 32]) -> usize {
    usize::from(u16::from_be_bytes([digest[0], digest[1]])) % SLOTS
}
