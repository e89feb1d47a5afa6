//! The nonces and rate counters that admission consults. They are kept in this process, or shared
//! by all gateways on one Redis.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use super::claim::{Claim, ClaimError, Entry};
use super::journal::Journal;
use super::nonces::{Nonces, Watch};
use super::rates::{Bucket, Rates};
use super::redis::Redis;
use super::successor::{Change, Successor};
use crate::clock::now;

#[derive(Default)]
pub struct AdmissionStore {
    /// The claimed nonces. With Redis, this has only those that Redis would admit again if it lost
    /// its data.
    pub(super) nonces: Nonces,
    rates: Rates,
    max_nonces: AtomicUsize,
    pub(super) journal: OnceLock<Arc<Journal>>,
    pub(super) redis: Option<Redis>,
    /// After an upgrade, the process that keeps the nonces.
    pub(super) successor: RwLock<Option<Successor>>,
    /// Whether a build without leases is still serving its last connections. Any webhook's nonce
    /// may then be one that it is going to give back.
    pub(super) has_leaseless_predecessor: AtomicBool,
}

impl AdmissionStore {
    pub fn new(redis: Option<Redis>) -> Self {
        Self { redis, ..Self::default() }
    }

    /// Whether other gateways use the same store.
    pub fn is_shared(&self) -> bool {
        self.redis.is_some()
    }

    pub fn configure(&self, max_nonces: usize) {
        self.max_nonces.store(max_nonces, Relaxed);
    }

    /// Reads the journal and starts to write it, unless that has been done. It fails with
    /// `WouldBlock` while another process writes it, whose claims this one would not learn of.
    pub fn open_journal(&self, folder: PathBuf, is_successor: bool) -> io::Result<()> {
        if self.journal.get().is_none() {
            let (now, may_share) = (now(), is_successor || self.redis.is_some());
            let journal =
                Journal::open(folder, may_share, |entry| drop(self.nonces.restore(entry, now)))?;
            // The predecessor may still release some of these, and it hands over all the others.
            if is_successor && journal.was_in_use {
                self.nonces.release_all();
            }
            let _ = self.journal.set(journal);
        }
        Ok(())
    }

    pub fn flush(&self) {
        self.journal.get().inspect(|journal| journal.flush());
    }

    /// Drops expired nonces and keeps Redis connected, for as long as the process runs.
    pub async fn maintain(&self) {
        let sweeping = async {
            loop {
                let pause = if self.nonces.sweep(now()) > 0 { 5 } else { 1000 };
                tokio::time::sleep(Duration::from_millis(pause)).await;
            }
        };
        let connected = futures_util::future::OptionFuture::from(
            self.redis.as_ref().map(|redis| redis.maintain(&self.nonces)),
        );
        tokio::join!(sweeping, connected);
    }

    /// Fails with the reason if nonces cannot be claimed now.
    pub fn check(&self) -> Result<(), String> {
        self.redis.as_ref().map_or(Ok(()), Redis::check)?;
        self.journal.get().map_or(Ok(()), |journal| journal.check())
    }

    /// Ends when Redis, if there is one, takes claims or is known to be down.
    pub async fn settled(&self) {
        if let Some(redis) = &self.redis {
            redis.settled().await;
        }
    }

    /// Why the Redis servers that are listed cannot be used together, if that is known.
    pub fn conflict(&self) -> Option<String> {
        self.redis.as_ref()?.conflict()
    }

    pub fn nonce_count(&self) -> usize {
        self.nonces.len()
    }

    /// See [`Nonces::watch`].
    pub fn watch(&self, claim: &Claim) -> Result<Watch<'_>, ClaimError> {
        self.nonces.watch(claim)
    }

    /// Does in Redis what [`Self::watch`] does here. It returns only if the request must be
    /// refused.
    pub async fn watch_shared(&self, claims: &[Claim]) -> ClaimError {
        match &self.redis {
            Some(redis) => redis.watch(claims).await,
            None => std::future::pending().await,
        }
    }

    pub async fn claim(&self, claim: Claim) -> Result<(), ClaimError> {
        let change = Change::Entry(Entry::Claim(claim));
        let Some(redis) = &self.redis else { return self.keep(change).await };
        let admitted = Box::pin(redis.claim(&claim)).await?;
        if !admitted.is_exposed {
            return Ok(());
        }
        match self.keep(change).await {
            Err(ClaimError::TooOld) => Ok(()),
            Err(error @ (ClaimError::Full | ClaimError::Unavailable(_))) => {
                Box::pin(redis.withdraw(&claim, admitted)).await;
                Err(error)
            }
            other => other,
        }
    }

    pub(super) async fn keep(&self, change: Change) -> Result<(), ClaimError> {
        // The lock is held throughout, so that an upgrade hands over every claim made before it.
        let successor = match &*self.successor.read() {
            Some(successor) => successor.clone(),
            None => return self.keep_here(change),
        };
        Box::pin(successor.ask(change)).await
    }

    pub(super) fn keep_without_waiting(&self, change: Change) {
        match &*self.successor.read() {
            Some(successor) => successor.tell(change),
            None => drop(self.keep_here(change)),
        }
    }

    fn keep_here(&self, change: Change) -> Result<(), ClaimError> {
        let (journal, capacity) = (self.journal.get(), self.max_nonces.load(Relaxed));
        let check_journal =
            || journal.map_or(Ok(()), |journal| journal.check()).map_err(ClaimError::Unavailable);
        match change {
            Change::Entry(Entry::Claim(claim)) => {
                check_journal()?;
                self.nonces.claim(&claim, now(), capacity)?;
                journal.inspect(|journal| journal.claim(claim));
            }
            Change::Entry(Entry::Release(claim)) => self.nonces.release(&claim, || {
                journal.inspect(|journal| journal.release(claim, self.nonces.len()));
            }),
            Change::Entry(Entry::Forgotten(..) | Entry::Watch(_)) => {}
            Change::Lease(lease) => {
                check_journal()?;
                let is_final = !self.has_leaseless_predecessor.load(Relaxed);
                self.nonces.lease(&lease, now(), capacity).map_err(|error| match error {
                    ClaimError::Replayed if is_final => ClaimError::Delivered,
                    ClaimError::Replayed => ClaimError::InFlight,
                    other => other,
                })?;
            }
            Change::Deliver(lease) => {
                self.nonces.restore(Entry::Claim(lease.claim), now());
                self.nonces.end_lease(&lease);
                journal.inspect(|journal| journal.claim(lease.claim));
            }
            Change::Abandon(lease) => self.nonces.end_lease(&lease),
        }
        Ok(())
    }

    /// Counts a request in all of the buckets, or in none. The error is the full bucket's index,
    /// and how long to wait.
    pub async fn take(&self, buckets: &[Bucket<'_>]) -> Result<(), (usize, Duration)> {
        self.count(buckets, true).await
    }

    /// How long until the bucket has room, if it has none. Counts nothing.
    pub async fn wait_for(&self, bucket: Bucket<'_>) -> Option<Duration> {
        self.count(&[bucket], false).await.err().map(|(_, wait)| wait)
    }

    async fn count(&self, buckets: &[Bucket<'_>], takes: bool) -> Result<(), (usize, Duration)> {
        if let Some(redis) = &self.redis
            && let Ok(full) = Box::pin(redis.count(buckets, takes)).await
        {
            return full.map_or(Ok(()), Err);
        }
        let now = Instant::now();
        for step in &[Rates::peek, Rates::take][..=usize::from(takes)] {
            for (index, &bucket) in buckets.iter().enumerate() {
                step(&self.rates, bucket, now).map_err(|wait| (index, wait))?;
            }
        }
        Ok(())
    }
}
