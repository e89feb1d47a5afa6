//! Puts a configuration into effect, at the start and at each reload.

use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::task::JoinSet;
use tracing::warn;

use super::access_log::AccessLog;
use super::server::cannot_start;
use super::{Gateway, upstream};
use crate::config::Config;
use crate::pool::Pool;
use crate::services::Context;
use crate::store::Records;

impl Gateway {
    pub(super) async fn new(config: Config) -> Result<Self, String> {
        let context = Context {
            records: Arc::new(
                Records::sqlite(&config.server.data_dir).map_err(|error| error.to_string())?,
            ),
            ledger: Arc::default(),
            spools: Arc::default(),
            pool: Pool::start(config.server.threads).map_err(cannot_start)?,
        };
        let gateway = Self {
            config: ArcSwap::from_pointee(config),
            context,
            log: AccessLog::start().map_err(cannot_start)?,
        };
        gateway.prepare(&gateway.config.load_full()).await?;
        Ok(gateway)
    }

    pub(super) async fn reload(&self, path: &Path) -> Result<(), String> {
        let path = path.to_owned();
        let loading = tokio::task::spawn_blocking(move || Config::load(&path));
        let (config, report) = loading.await.map_err(|error| error.to_string())?;
        eprint!("{report}");
        let new = config.ok_or("the file has errors")?;
        let old = self.config.load_full();

        let addresses = |config: &Config| {
            config.listeners.iter().map(|listener| listener.address).collect::<Vec<_>>()
        };
        for (what, changed) in [
            ("the [[listen]] addresses", addresses(&new) != addresses(&old)),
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
        self.prepare(&new).await?;
        upstream::health::inherit(&old, &new);
        self.config.store(Arc::new(new));
        Ok(())
    }

    /// Does what can fail first, so that a failure changes nothing.
    async fn prepare(&self, config: &Config) -> Result<(), String> {
        let (server, context) = (&config.server, &self.context);
        if config.needs_records() {
            let folder = server.data_dir.display();
            let created =
                std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&server.data_dir);
            created.map_err(|error| {
                format!("cannot create {folder}: {error}; set `data_dir` under [server]")
            })?;
            context.records.prepare().await.map_err(|error| format!("{folder}: {error}"))?;
        }
        self.log.open(&server.access_log)?;
        context.ledger.configure(server.max_nonces);
        context.spools.configure(server.max_spool, server.spool_dir());
        Ok(())
    }

    /// Health checks and the services' upkeep. They stop when the set is dropped.
    pub(super) fn start_background_work(&self) -> JoinSet<()> {
        let config = self.config.load();
        let mut tasks = upstream::health::start(&config);
        for service in config.services() {
            let (service, context) = (service.clone(), self.context.clone());
            tasks.spawn(async move { service.maintain(&context).await });
        }
        tasks
    }
}
