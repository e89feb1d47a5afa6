//! What may happen once, or only so often.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::nonces::{Nonces, Watch};
use super::rates::Rates;
use super::{Bucket, Claim, ClaimError, now};

#[derive(Default)]
pub struct Ledger {
    nonces: Nonces,
    rates: Rates,
    max_nonces: AtomicUsize,
}

impl Ledger {
    pub fn configure(&self, max_nonces: usize) {
        self.max_nonces.store(max_nonces, Relaxed);
    }

    /// See [`Nonces::watch`].
    pub fn watch(&self, claim: &Claim) -> Result<Watch<'_>, ClaimError> {
        self.nonces.watch(claim)
    }

    pub async fn claim(&self, claim: Claim) -> Result<(), ClaimError> {
        self.nonces.claim(&claim, now(), self.max_nonces.load(Relaxed))
    }

    /// Counts a request in all of the buckets, or in none. The error is the full bucket's index,
    /// and how long to wait.
    pub async fn take(&self, buckets: &[Bucket<'_>]) -> Result<(), (usize, Duration)> {
        let now = Instant::now();
        for step in [Rates::peek, Rates::take] {
            for (index, &bucket) in buckets.iter().enumerate() {
                step(&self.rates, bucket, now).map_err(|wait| (index, wait))?;
            }
        }
        Ok(())
    }

    /// How long until the bucket has room, if it has none. Counts nothing.
    pub async fn wait_for(&self, bucket: Bucket<'_>) -> Option<Duration> {
        self.rates.peek(bucket, Instant::now()).err()
    }
}
