//! The file-exchange service, which takes files from baltrad-exchange's senders and passes them on.

mod courier;
mod error;
mod folder;
mod gauges;
mod inbox;
mod inspect;
mod monitor;
mod node;
mod odim;
mod peer;
mod range;
mod read;
mod receive;
mod selection;
mod settings;
mod watch;
mod writers;

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures_util::future::{join_all, join3};
use http::StatusCode;
use serde_json::json;
use tracing::warn;

pub use self::courier::destination_label;
pub use self::inspect::inspect_file;
use self::monitor::Topic;
pub use self::settings::Exchange;
use super::call::{Context, ServiceCall};
use super::reply::Reply;
use super::service::{Gauge, Service};
use super::source_names::SourceNames;
use crate::clock::now;
use crate::refusal::{ErrorStyle, Refusal};
use crate::settings::Table;
use crate::store::StoreError;

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
/// How long undelivered files are kept for a peer that was removed, perhaps by mistake.
const ABANDON_AFTER: i64 = 7 * 86_400;

/// A sender chooses a file's type, so no browser may act on it.
const HEADERS: [(&str, &str); 2] = [
    ("X-Content-Type-Options", "nosniff"),
    ("Content-Security-Policy", "default-src 'none'; sandbox"),
];

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);

pub fn load(table: &mut Table, sources: SourceNames) -> Arc<dyn Service> {
    LazyLock::force(&STARTED);
    Arc::new(Exchange::load(table, sources))
}

#[async_trait]
impl Service for Exchange {
    async fn call(&self, call: ServiceCall<'_>) -> Result<Reply, Refusal> {
        match call.segments()[..] {
            ["file"] | ["file", ""] => match call.method_in("GET, HEAD, POST")? {
                "GET" => self.list(&call).await,
                _ => self.receive(call).await,
            },
            ["BaltradDex", "post_file.htm"] => {
                call.method_in("POST")?;
                self.receive(call).await
            }
            ["file", id] => self.fetch(&call, id).await,
            ["supervise"] | ["supervise", ""] => self.monitor(call, Topic::Supervise).await,
            ["filearrival"] | ["filearrival", ""] => self.monitor(call, Topic::FileArrival).await,
            ["statistics"] | ["statistics", ""] => self.monitor(call, Topic::Statistics).await,
            ["statistics", "ids"] => self.monitor(call, Topic::StatisticIds).await,
            ["serverinfo", topic] => self.describe(&call, topic),
            _ => Err(Refusal::not_found("there is no such route")),
        }
    }

    fn max_body(&self) -> u64 {
        self.max_file
    }

    fn error_style(&self) -> ErrorStyle {
        ErrorStyle::Problem
    }

    fn headers(&self) -> &'static [(&'static str, &'static str)] {
        &HEADERS
    }

    async fn gauges(&self, context: &Context) -> Vec<Gauge> {
        let gauges = self.measure(&context.records).await;
        gauges
            .inspect_err(|error| warn!("cannot measure the backlog of files: {error}"))
            .unwrap_or_default()
    }

    async fn maintain(&self, context: &Context) {
        let sweeping = async {
            loop {
                if let Err(error) = self.sweep(context).await {
                    warn!("cannot apply the retention of files: {error}");
                }
                tokio::time::sleep(SWEEP_INTERVAL).await;
            }
        };
        let delivering = join_all(self.couriers.iter().map(|courier| courier.run(context)));
        let watching = join_all(self.watched.iter().map(|folder| self.watch(context, folder)));
        join3(sweeping, delivering, watching).await;
    }
}

impl Exchange {
    async fn sweep(&self, Context { records, .. }: &Context) -> Result<(), StoreError> {
        let mut removed: Vec<_> =
            records.backlog().await?.into_iter().map(|(peer, _)| peer).collect();
        removed.retain(|peer| !self.couriers.iter().any(|courier| courier.name == *peer));
        records.abandon_deliveries(&removed, now(), ABANDON_AFTER).await?;
        let ago = |age: Duration| now() - age.as_secs() as i64;
        let oldest = self.max_age.map_or(i64::MIN, ago);
        // Files that a peer refuses must not cause good ones to be refused for lack of room.
        let crowded = self.max_total.max(self.quota.saturating_sub(self.max_file));
        while records.sweep_files(oldest, self.max_total).await? > crowded
            && let Some(delivery) = records.longest_refused().await?
        {
            if !records.set_aside(&delivery).await? {
                continue;
            }
            let (file, to) = (&delivery.file, destination_label(&delivery.peer));
            warn!(
                "has set file {file} aside early, because {to} refuses it and `quota` is nearly used up"
            );
        }
        if self.odim.is_some() {
            records.sweep_arrivals(ago(self.statistics_age), ago(self.duplicate_window)).await?;
        }
        records.reclaim_space().await
    }

    fn describe(&self, call: &ServiceCall, topic: &str) -> Result<Reply, Refusal> {
        call.method_in("GET, HEAD")?;
        call.require_identity()?;
        let seconds = STARTED.elapsed().as_secs();
        let answer = match (topic, &self.node.key) {
            ("nodename", _) => json!({ "nodename": self.node.name }),
            ("uptime", _) => {
                json!({ "days": seconds / 86_400, "hours": seconds / 3600 % 24, "minutes": seconds / 60 % 60, "seconds": seconds % 60 })
            }
            ("publickey", Some(key)) => {
                let pem = key
                    .public_pem()
                    .map_err(|why| Refusal::internal("the key cannot be shown", why))?;
                return Ok(Reply::new(StatusCode::OK, "text/plain", pem));
            }
            ("publickey", None) => return Err(Refusal::not_found("this node has no key")),
            _ => return Err(Refusal::not_found("there is no such route")),
        };
        Ok(Reply::json(StatusCode::OK, &answer))
    }
}
