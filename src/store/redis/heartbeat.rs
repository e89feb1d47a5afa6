//! Keeps the connection to one primary, checks that it can be trusted with nonces, and gives them
//! back to it after a loss. Each primary has its own, so that a silent one holds up no other.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::InfoDict;
use tokio::time::sleep;

use super::backlog::Backlog;
use super::link::{Link, is_cluster};
use super::locator::Locator;
use super::members::no_run_id;
use super::node::{Health, Node, Status};
use super::problem::{Kind, Problem};
use super::scripts::{Keys, Write};
use crate::store::claim::Entry;
use crate::store::nonces::Nonces;

/// This must be well under `SETTLE_MS` in `nonces.lua`, so that every gateway notices that Redis
/// lost its data before claims resume.
const BEAT_INTERVAL: Duration = Duration::from_millis(250);
const RESTORE_BATCH: usize = 500;

#[derive(Clone, Copy)]
pub struct Heartbeat<'a> {
    pub locator: &'a Locator,
    pub backlog: &'a Backlog,
    /// The nonces that Redis would admit again if it lost them.
    pub exposed: &'a Nonces,
    /// Counts the times that `exposed` has gained nonces which Redis may not have.
    pub revision: &'a AtomicU64,
    pub sightings: &'a Sightings,
}

/// For each lane, the epoch that any primary reported last, and the millisecond by its clock.
pub type Sightings = Mutex<HashMap<u8, (String, i64)>>;

/// The lanes that a node serves.
struct Share<'a> {
    keys: &'a Keys,
    lanes: &'a [u8],
    /// For each lane, the epoch and the revision at which it was last given the nonces.
    restored: &'a mut HashMap<u8, (String, u64)>,
}

impl Heartbeat<'_> {
    /// Ends when the node serves no lane.
    pub async fn run(self, node: Arc<Node>) {
        let (mut restored, mut link) = (HashMap::new(), None);
        while let Ok(all) = self.locator.lanes() {
            let is_served = |lane: &u8| std::ptr::eq(all.node(*lane), &*node);
            let lanes: Vec<u8> = (0..all.keys.lanes).filter(is_served).collect();
            if lanes.is_empty() {
                return;
            }
            let mut share = Share { keys: &all.keys, lanes: &lanes, restored: &mut restored };
            let status = self.round(&node, link.take(), &mut share).await;
            // A new connection finds out what a mended ACL allows.
            if !matches!(&status.health, Health::Failing(problem) if problem.is_mistake()) {
                link.clone_from(&status.link);
            }
            node.status.send_replace(status);
            self.locator.changed.notify_one();
            tokio::select! {
                () = sleep(BEAT_INTERVAL) => {}
                () = node.dropped.notified() => {}
            }
        }
    }

    async fn round(&self, node: &Node, link: Option<Link>, share: &mut Share<'_>) -> Status {
        let status = |link: Option<Link>, outcome: Result<Health, Problem>| match outcome {
            Ok(health) => Status { link, health },
            Err(problem) => Status {
                link: link.filter(|_| problem.is_mistake() || problem.kind == Kind::Redirected),
                health: Health::Failing(problem.at(&node.address)),
            },
        };
        if let Some(conflict) = self.locator.members.conflict() {
            return status(None, Err(Kind::Misconfigured.because(conflict)));
        }
        if let Some(link) = link {
            match self.beat(&link, share).await {
                Err(problem) if problem.kind == Kind::Dropped => {}
                outcome => return status(Some(link), outcome),
            }
        }
        match Link::open(&node.address, &self.locator.settings).await {
            Ok(link) => {
                let outcome = self.beat(&link, share).await;
                status(Some(link), outcome)
            }
            Err(problem) => status(None, Err(problem)),
        }
    }

    async fn beat(&self, link: &Link, share: &mut Share<'_>) -> Result<Health, Problem> {
        let (keys, revision) = (share.keys, self.revision.load(Relaxed));
        check_server(link, keys, share.lanes).await?;
        let beats = join_all(share.lanes.iter().map(|&lane| {
            let (epoch, time) = self.sightings.lock().get(&lane).cloned().unwrap_or_default();
            let mut script = keys.call(lane, "beat");
            script.arg(epoch).arg(time);
            link.run::<(String, bool, i64)>(script)
        }));
        let (mut epochs, mut outcome) = (HashMap::new(), Ok(Health::Open));
        for (&lane, answer) in share.lanes.iter().zip(beats.await) {
            match answer {
                Ok((epoch, is_open, time)) => {
                    self.sightings.lock().insert(lane, (epoch.clone(), time));
                    epochs.insert(lane, (epoch, revision));
                    outcome = outcome.map(|health| if is_open { health } else { Health::Settling });
                }
                // The node's other lanes go on while this one moves.
                Err(problem) if problem.kind == Kind::Redirected => outcome = Err(problem),
                Err(problem) => return Err(problem),
            }
        }
        let is_new =
            |lane| epochs.get(&lane).is_some_and(|at| share.restored.get(&lane) != Some(at));
        if share.lanes.iter().copied().any(is_new) {
            self.restore(link, keys, is_new).await?;
        }
        let due = self
            .backlog
            .take(|claim| epochs.contains_key(&keys.lane(claim)), |claim| is_new(keys.lane(claim)));
        let written = join_all(due.into_iter().map(|write| self.write(link, keys, write))).await;
        written.into_iter().collect::<Result<(), _>>()?;
        *share.restored = epochs;
        outcome
    }

    async fn write(&self, link: &Link, keys: &Keys, write: Write) -> Result<(), Problem> {
        link.run(write.script(keys)).await.inspect_err(|_| self.backlog.retry(write))
    }

    async fn restore(
        &self,
        link: &Link,
        keys: &Keys,
        is_new: impl Fn(u8) -> bool,
    ) -> Result<(), Problem> {
        for entries in self.exposed.entries() {
            let claims = entries.into_iter().filter_map(|entry| match entry {
                Entry::Claim(claim) if is_new(keys.lane(&claim)) => Some(claim),
                _ => None,
            });
            // The lanes divide the shards, so one shard's nonces share a lane.
            for batch in claims.collect::<Vec<_>>().chunks(RESTORE_BATCH) {
                let mut script = keys.call(keys.lane(&batch[0]), "restore");
                for claim in batch {
                    script.key(keys.nonce(claim)).arg(claim.keep_until);
                }
                link.run::<()>(script).await?;
            }
        }
        Ok(())
    }
}

/// Finds a mistake of configuration before a request does.
async fn check_server(link: &Link, keys: &Keys, lanes: &[u8]) -> Result<(), Problem> {
    let info = link.info().await?;
    if link.is_outdated(&info.get::<String>("run_id").ok_or_else(no_run_id)?) {
        return Err(Kind::Dropped.because("another server has taken over the connection"));
    }
    if is_cluster(&info) != (keys.lanes > 1) {
        return Err(Kind::Unavailable.because("it has become a cluster node, or ceased to be one"));
    }
    match link.run::<Vec<String>>(keys.check_permissions(lanes[0])).await {
        Ok(missing) if !missing.is_empty() => return Err(Problem::denied(&missing.join(" "))),
        Err(problem) if problem.kind != Kind::Redirected => return Err(problem),
        _ => {}
    }
    if may_evict(&info) {
        join_all(lanes.iter().map(|&lane| link.run::<()>(keys.call(lane, "distrust")))).await;
        let why = "it may evict nonces; set its maxmemory-policy to noeviction";
        return Err(Kind::Misconfigured.because(why));
    }
    Ok(())
}

fn may_evict(info: &InfoDict) -> bool {
    info.get::<u64>("maxmemory").is_some_and(|limit| limit > 0)
        && info.get::<String>("maxmemory_policy").as_deref() != Some("noeviction")
}
