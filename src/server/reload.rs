//! Puts a configuration into effect, at the start and at each reload.

use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{error, warn};

use crate::config::Config;
use crate::pipeline::{Gateway, Snapshot, key_sets};
use crate::settings::{Document, Environment, Inputs};
use crate::store::{AdmissionStore, Redis, StoreError};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Occasion {
    Start,
    Upgrade,
    Reload,
}

impl Gateway {
    pub(super) async fn start(config: Config, occasion: Occasion) -> Result<Self, String> {
        let (admission_store, threads) = (
            AdmissionStore::new(config.store.redis.clone().map(Redis::new)),
            config.server.threads,
        );
        let gateway = Self::new(config, admission_store, threads).map_err(cannot_start)?;
        gateway.prepare(&gateway.config.load_full(), occasion).await?;
        Ok(gateway)
    }

    /// `inputs` becomes the files that were read, even if the reload fails.
    pub(super) async fn reload(
        &self,
        path: &Path,
        environment: Environment,
        inputs: &mut Inputs,
    ) -> Result<(), String> {
        let path = path.to_owned();
        let loading = tokio::task::spawn_blocking(move || {
            Document::load_in(&path, environment, Config::read)
        });
        let (config, report) = loading.await.map_err(|error| error.to_string())?;
        eprint!("{report}");
        *inputs = report.inputs;
        let new = config.ok_or("the file has errors")?;
        let old = self.config.load_full();

        let addresses = |config: &Config| {
            config
                .listeners
                .iter()
                .map(|listener| (listener.address.clone(), listener.mode))
                .collect::<Vec<_>>()
        };
        for (what, changed) in [
            ("the addresses or modes of [[listen]] or [admin]", addresses(&new) != addresses(&old)),
            ("[store]", new.store.digest != old.store.digest),
            ("`data_dir`", new.server.data_dir != old.server.data_dir),
        ] {
            if changed {
                return Err(format!("a change to {what} takes a restart"));
            }
        }
        if (new.server.threads, new.server.max_connections)
            != (old.server.threads, old.server.max_connections)
        {
            warn!("`threads` and `max_connections` change only at a restart");
        }
        self.prepare(&new, Occasion::Reload).await?;
        key_sets::inherit(&old, &new);
        new.inherit_key_uses(&old);
        self.metrics.retain(&new);
        self.config.store(Arc::new(Snapshot::new(new, &old.upstreams)));
        self.key_changes.announce();
        Ok(())
    }

    async fn prepare(&self, config: &Config, occasion: Occasion) -> Result<(), String> {
        self.open_stores(config, occasion).await.map_err(|why| match config.check_writable() {
            Err(cause) => format!("{why}\n{cause}"),
            Ok(()) => why,
        })
    }

    /// Does what can fail first, so that a failure changes nothing.
    async fn open_stores(&self, config: &Config, occasion: Occasion) -> Result<(), String> {
        let (server, context) = (&config.server, &self.context);
        let create = |folder: &Path| {
            let created = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
            created.map_err(|error| {
                format!(
                    "cannot create {}: {error}; set `data_dir` under [server]",
                    folder.display()
                )
            })
        };
        if config.needs_records() && config.store.has_postgres() {
            self.prepare_postgres(config, occasion).await?;
        } else if config.needs_records() {
            create(&server.data_dir)?;
            context
                .records
                .prepare()
                .await
                .map_err(|error| format!("{}: {error}", server.data_dir.display()))?;
        }
        if config.claims_nonces() {
            let folder = server.data_dir.join("nonces");
            create(&folder)?;
            // The old process would go on admitting requests that this one never hears of.
            if occasion == Occasion::Upgrade && context.admission_store.is_leaving_redis(&folder) {
                return Err("removing `redis` from [store] takes a restart".into());
            }
            let unusable = |error: io::Error| format!("cannot use {}: {error}", folder.display());
            self.open_journal(&folder, occasion, server.drain_timeout).await.map_err(unusable)?;
            let schemes = config.scheme_names();
            context.admission_store.track_redis(&folder, &schemes).await.map_err(unusable)?;
        }
        if config.traces.is_some() {
            self.spans.start().map_err(cannot_start)?;
        }
        self.log.open(&server.access_log)?;
        self.spans.configure(config.traces.clone());
        context.admission_store.configure(server.max_nonces);
        context.spools.configure(server.max_spool, server.spool_dir());
        self.refusals.configure(config.console.as_ref().and_then(|console| console.retention));
        self.traffic.configure(config.console.is_some(), &self.metrics);
        Ok(())
    }

    /// Routes that need no records work without PostgreSQL, so few of its faults stop the start.
    async fn prepare_postgres(&self, config: &Config, occasion: Occasion) -> Result<(), String> {
        let records = &self.context.records;
        let fault = match records.prepare().await {
            Ok(()) => records.check_ready(config.writes_records()).await.err(),
            Err(fault) => {
                // The process that is running can use the store as it is, so it had better go on.
                if matches!(fault, StoreError::TooNew(_))
                    || occasion == Occasion::Upgrade && records.awaits_migration().await
                {
                    return Err(format!("PostgreSQL: {fault}"));
                }
                Some(fault)
            }
        };
        match fault {
            Some(fault @ StoreError::Unavailable(_)) => {
                warn!("PostgreSQL: {fault}; what needs it gets 503 until it is back");
            }
            Some(fault) => error!("PostgreSQL: {fault}; what needs it fails until that changes"),
            None => {}
        }
        Ok(())
    }

    /// A process that was told to stop gives up its ports at once, but its journal only when it ends.
    async fn open_journal(
        &self,
        folder: &Path,
        occasion: Occasion,
        drain: Duration,
    ) -> io::Result<()> {
        let open = || {
            self.context
                .admission_store
                .open_journal(folder.to_owned(), occasion == Occasion::Upgrade)
        };
        let is_taken = |outcome: &io::Result<()>| {
            outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        let (mut outcome, started) = (open(), Instant::now());
        if occasion == Occasion::Start && is_taken(&outcome) {
            warn!("waiting for the gateway that is using {} to end", folder.display());
            while is_taken(&outcome) && started.elapsed() < drain + Duration::from_secs(3) {
                tokio::time::sleep(Duration::from_millis(20)).await;
                outcome = open();
            }
        }
        outcome
    }
}

pub(super) fn cannot_start(error: io::Error) -> String {
    format!("cannot start: {error}")
}
