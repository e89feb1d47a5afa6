//! The CA's revocation list, kept so that fetching it seldom costs a signature or a query.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::Mutex;
use tracing::warn;

use crate::clock::now;
use crate::crypto::pem;
use crate::refusal::Refusal;
use crate::store::Records;

/// Another gateway's revocations show after at most this long.
const RECOUNT_AFTER: Duration = Duration::from_secs(1);
/// Seconds after which an unchanged list is signed again, so that a copy has most of its life left.
const RENEW_AFTER: i64 = 3600;

#[derive(Default)]
pub struct Published {
    /// Held while a list is made, so that many callers cause one signature.
    latest: Mutex<Option<Edition>>,
    has_news: AtomicBool,
}

struct Edition {
    list: SignedList,
    /// How many certificates had ever been revoked.
    count: i64,
    counted_at: Instant,
    /// The CA, as it was stored.
    issuer: Option<Vec<u8>>,
}

#[derive(Clone)]
pub struct SignedList {
    pub der: Bytes,
    pub pem: Bytes,
    signed_at: i64,
    expires_at: i64,
}

impl SignedList {
    pub fn new(der: &[u8], signed_at: i64, expires_at: i64) -> Self {
        let pem = pem::encode("X509 CRL", der).into();
        Self { der: Bytes::copy_from_slice(der), pem, signed_at, expires_at }
    }
}

impl Published {
    /// Makes the next fetch show a revocation that this gateway has stored.
    pub fn note_revocation(&self) {
        self.has_news.store(true, SeqCst);
    }

    /// Calls `sign` with the number of revocations if a new list is needed. `ca` is the name of the
    /// CA's stored value.
    pub async fn current<F: Future<Output = Result<SignedList, Refusal>>>(
        &self,
        records: &Records,
        ca: &str,
        sign: impl FnOnce(i64) -> F,
    ) -> Result<SignedList, Refusal> {
        let mut latest = self.latest.lock().await;
        if self.has_news.swap(false, SeqCst) {
            *latest = None;
        }
        if let Some(edition) =
            latest.as_ref().filter(|one| one.counted_at.elapsed() < RECOUNT_AFTER)
        {
            return Ok(edition.list.clone());
        }
        let counted_at = Instant::now();
        let count = records.count_revocations().await?;
        let issuer = records.value(ca).await?;
        let complete = latest
            .as_ref()
            .filter(|one| one.count == count && one.issuer == issuer)
            .map(|one| one.list.clone());
        let list = match complete {
            Some(list) if now() < list.signed_at + RENEW_AFTER => list,
            complete => match (sign(count).await, complete) {
                (Err(refusal), Some(list)) if now() < list.expires_at => {
                    warn!("cannot renew the CA's revocation list: {}", refusal.detail);
                    list
                }
                (signed, _) => signed?,
            },
        };
        *latest = Some(Edition { list: list.clone(), count, counted_at, issuer });
        Ok(list)
    }
}
