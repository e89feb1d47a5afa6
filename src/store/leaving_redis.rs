//! Keeps replays out when Redis is taken out of the configuration, and its nonces stay behind.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use tracing::warn;

use super::admission_store::AdmissionStore;
use super::claim::{Claim, Entry};
use crate::clock::now;

/// An empty file in the journal's folder. It says that the journal lacks the nonces in Redis.
const MARK: &str = "redis";

impl AdmissionStore {
    /// Whether the journal in `folder` was last used with Redis, and this process has none.
    pub fn is_leaving_redis(&self, folder: &Path) -> bool {
        self.redis.is_none() && folder.join(MARK).exists()
    }

    /// Marks the open journal's folder if there is a Redis. If there no longer is, it takes all the
    /// nonces of `schemes` that were signed until now for forgotten.
    pub async fn track_redis(&self, folder: &Path, schemes: &[&str]) -> io::Result<()> {
        let mark = folder.join(MARK);
        match (self.redis.is_some(), mark.exists(), self.journal.get()) {
            (true, false, _) => fs::write(mark, ""),
            (false, true, Some(journal)) => {
                warn!(
                    "Redis is no longer used, so requests that were signed before now are refused"
                );
                let now = now();
                for scheme in [schemes, &[Claim::PROOF_OF_WORK][..]].concat() {
                    let entry = Entry::Forgotten(Claim::tag(scheme), now);
                    drop(self.nonces.restore(entry, now));
                    journal.adopt(entry);
                }
                journal.flush();
                journal.check().map_err(io::Error::other)?;
                // A new request would be refused too, if it were signed within this second.
                tokio::time::sleep(Duration::from_secs(1)).await;
                fs::remove_file(mark)
            }
            _ => Ok(()),
        }
    }
}
