//! Works through the outbox of one destination, one file at a time.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::error::DeliveryError;
use super::inbox::Inbox;
use super::odim::Metadata;
use super::peer::Peer;
use super::selection::Selection;
use crate::clock::now;
use crate::services::call::Context;
use crate::store::records::Delivery;

/// The seconds for which one gateway holds a delivery. It renews the lease while it works.
pub const LEASE: i64 = 10;
const RENEW_INTERVAL: Duration = Duration::from_secs(2);
/// How often to look for files that another gateway has received.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_FILE_PAUSE: i64 = 300;
const LONGEST_DESTINATION_PAUSE: i64 = 30;
/// After this many attempts, a file that fails while others get through counts as refused. A peer
/// that hangs up on a file may never get to say why.
const SUSPECT_AFTER: i64 = 3;

pub struct Courier {
    /// Its name in the outbox: a peer's name, `inbox:NAME`, or an empty string for `inbox`.
    pub name: String,
    pub destination: Destination,
    pub selection: Selection,
    /// The seconds for which a refused file is tried again.
    set_aside_after: i64,
    has_just_delivered: AtomicBool,
    work: Notify,
}

pub enum Destination {
    Inbox(Inbox),
    Peer(Peer),
}

/// How logs, metrics and commands show the destination that has this name in the outbox.
pub fn destination_label(name: &str) -> &str {
    if name.is_empty() { "inbox:default" } else { name }
}

impl Courier {
    pub fn new(
        name: String,
        destination: Destination,
        selection: Selection,
        set_aside_after: Duration,
    ) -> Self {
        Self {
            name,
            destination,
            selection,
            set_aside_after: set_aside_after.as_secs() as i64,
            has_just_delivered: AtomicBool::new(false),
            work: Notify::new(),
        }
    }

    pub fn inbox(&self) -> Option<&Inbox> {
        match &self.destination {
            Destination::Inbox(inbox) => Some(inbox),
            Destination::Peer(_) => None,
        }
    }

    pub fn wake(&self) {
        self.work.notify_one();
    }

    pub async fn run(&self, context: &Context) {
        if let Some(inbox) = self.inbox() {
            let _ = inbox.tidy().await;
        }
        let mut failures = 0;
        loop {
            let outcome =
                match context.records.take_delivery(&self.name, now(), now() + LEASE).await {
                    Ok(Some(delivery)) => self.attempt(context, delivery, None).await,
                    Ok(None) => {
                        let _ = timeout(POLL_INTERVAL, self.work.notified()).await;
                        continue;
                    }
                    Err(error) => Err(error.into()),
                };
            if let Err(DeliveryError::Unavailable(_)) = outcome {
                sleep(Duration::from_secs(backoff(failures, LONGEST_DESTINATION_PAUSE) as u64))
                    .await;
                failures += 1;
            } else {
                failures = 0;
            }
        }
    }

    /// Tries a delivery whose lease the caller holds, and records what came of it.
    pub async fn attempt(
        &self,
        context: &Context,
        delivery: Delivery,
        metadata: Option<&Metadata>,
    ) -> Result<(), DeliveryError> {
        let renew = async {
            loop {
                sleep(RENEW_INTERVAL).await;
                if let Err(error) =
                    context.records.postpone_delivery(&delivery, now() + LEASE).await
                {
                    return Err(error.into());
                }
            }
        };
        let outcome = tokio::select! {
            outcome = self.deliver(context, &delivery.file, metadata) => outcome,
            lost = renew => lost,
        };
        let others_pass = self.has_just_delivered.swap(outcome.is_ok(), Relaxed);
        let error = match outcome {
            Ok(()) => {
                if delivery.attempts > 0 {
                    info!("delivered file {} to {}", delivery.file, destination_label(&self.name));
                }
                return Ok(context.records.finish_delivery(&delivery).await?);
            }
            Err(DeliveryError::Unavailable(why))
                if others_pass && delivery.attempts >= SUSPECT_AFTER =>
            {
                DeliveryError::Refused(why)
            }
            Err(error) => error,
        };
        self.record_failure(context, delivery, &error).await?;
        Err(error)
    }

    async fn record_failure(
        &self,
        Context { records, .. }: &Context,
        delivery: Delivery,
        error: &DeliveryError,
    ) -> Result<(), DeliveryError> {
        let pause = backoff(delivery.attempts, LONGEST_FILE_PAUSE);
        let delivery = Delivery { attempts: delivery.attempts + 1, ..delivery };
        let (why, next_attempt) = match error {
            DeliveryError::Unavailable(why) => (why, Some(now() + 1)),
            DeliveryError::Refused(why) => {
                let last_chance =
                    records.note_refusal(&delivery, why, now()).await? + self.set_aside_after;
                (why, (now() < last_chance).then(|| last_chance.min(now() + pause)))
            }
            DeliveryError::Impossible(why) => {
                records.note_refusal(&delivery, why, now()).await?;
                (why, None)
            }
        };
        let (file, to) = (&delivery.file, destination_label(&self.name));
        match next_attempt {
            Some(time) => {
                warn!("cannot deliver file {file} to {to}, and will try again: {why}");
                records.postpone_delivery(&delivery, time).await?;
            }
            None => {
                if records.set_aside(&delivery).await? {
                    warn!("cannot deliver file {file} to {to}, and has set it aside: {why}");
                }
            }
        }
        Ok(())
    }

    async fn deliver(
        &self,
        context: &Context,
        id: &str,
        metadata: Option<&Metadata>,
    ) -> Result<(), DeliveryError> {
        let Some(file) = context.records.file(id).await? else { return Ok(()) };
        match &self.destination {
            Destination::Inbox(inbox) => inbox.deliver(context, &file, metadata).await,
            Destination::Peer(peer) => peer.deliver(context, &file).await,
        }
    }
}

/// Returns the seconds to wait, which double with each failure up to `longest`.
fn backoff(failures: i64, longest: i64) -> i64 {
    longest.min(1 << failures.clamp(0, 20))
}
