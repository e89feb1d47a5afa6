//! The process: listeners, worker threads, reload and drain.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tracing::{error, info, warn};

use super::access_log::AccessLog;
use super::{Gateway, connection, upstream};
use crate::config::Config;
use crate::pool::Pool;

const BACKLOG: u32 = 4096;

/// A thread with its own event loop. A connection stays on one, so no request crosses threads.
struct Worker {
    runtime: Handle,
    draining: watch::Sender<bool>,
}

/// Runs the gateway until a signal stops it.
pub fn serve(path: &Path, config: Config) -> Result<(), String> {
    // Descriptors bound the connections, and the usual soft limit is only 1024.
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    let _ = setrlimit(Resource::Nofile, files);

    let runtime = Builder::new_current_thread().enable_all().build().map_err(cannot_start)?;
    let outcome = runtime.block_on(run(path, config));
    runtime.shutdown_background();
    outcome
}

async fn run(path: &Path, config: Config) -> Result<(), String> {
    let mut hangup = signal(SignalKind::hangup()).map_err(cannot_start)?;
    let mut terminate = signal(SignalKind::terminate()).map_err(cannot_start)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(cannot_start)?;
    let mut stop = async || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };

    let listeners = config.listeners.iter().map(|listener| bind(listener.address));
    let listeners = listeners.collect::<Result<Vec<_>, _>>()?;
    let workers = (0..config.server.threads).map(|_| Worker::start());
    let workers = workers.collect::<io::Result<Arc<[Worker]>>>().map_err(cannot_start)?;
    let max_connections = config.server.max_connections;
    let slots = Arc::new(Semaphore::new(max_connections));
    let gateway = Arc::new(Gateway::new(config)?);
    let mut _health_checks = upstream::health::start(&gateway.config.load());

    let mut accepting = JoinSet::new();
    for (index, listener) in listeners.into_iter().enumerate() {
        let scheme =
            if gateway.config.load().listeners[index].tls.is_some() { "https" } else { "http" };
        info!("listening on {scheme}://{}", listener.local_addr().map_err(cannot_start)?);
        accepting.spawn(accept(listener, index, gateway.clone(), workers.clone(), slots.clone()));
    }
    info!("ready");

    loop {
        tokio::select! {
            () = stop() => break,
            _ = hangup.recv() => match gateway.reload(path).await {
                Ok(()) => {
                    _health_checks = upstream::health::start(&gateway.config.load());
                    info!("reloaded {}", path.display());
                }
                Err(problem) => error!("not reloaded, so the old configuration stays: {problem}"),
            },
        }
    }

    accepting.shutdown().await;
    info!("draining");
    for worker in workers.iter() {
        worker.draining.send_replace(true);
    }
    tokio::select! {
        _ = slots.acquire_many(max_connections as u32) => {}
        () = tokio::time::sleep(gateway.config.load().server.drain_timeout) => warn!("drain_timeout passed; closing what is left"),
        () = stop() => warn!("stopping at once"),
    }
    gateway.log.flush();
    Ok(())
}

impl Gateway {
    fn new(config: Config) -> Result<Self, String> {
        let log = AccessLog::start().map_err(cannot_start)?;
        prepare_files(&config, &log)?;
        Ok(Self {
            pool: Pool::start(config.server.threads).map_err(cannot_start)?,
            config: ArcSwap::from_pointee(config),
            nonces: Default::default(),
            rates: Default::default(),
            spool: Arc::default(),
            log,
        })
    }

    async fn reload(&self, path: &Path) -> Result<(), String> {
        let path = path.to_owned();
        let loading = tokio::task::spawn_blocking(move || Config::load(&path));
        let (config, report) = loading.await.map_err(|error| error.to_string())?;
        eprint!("{report}");
        let new = config.ok_or("the file has errors")?;
        let old = self.config.load_full();

        let addresses = |config: &Config| {
            config.listeners.iter().map(|listener| listener.address).collect::<Vec<_>>()
        };
        if addresses(&new) != addresses(&old) {
            return Err("the [[listen]] addresses changed, which takes a restart".into());
        }
        if (new.server.threads, new.server.max_connections)
            != (old.server.threads, old.server.max_connections)
        {
            warn!("`threads` and `max_connections` change only at a restart");
        }
        prepare_files(&new, &self.log)?;
        upstream::health::inherit(&old, &new);
        self.config.store(Arc::new(new));
        Ok(())
    }
}

fn prepare_files(config: &Config, log: &AccessLog) -> Result<(), String> {
    use std::os::unix::fs::DirBuilderExt;
    if let Some(folder) = &config.server.data_dir {
        let created = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
        created.map_err(|error| format!("cannot create data_dir {}: {error}", folder.display()))?;
    }
    log.open(&config.server.access_log)
}

impl Worker {
    fn start() -> io::Result<Self> {
        let runtime =
            Builder::new_current_thread().enable_all().max_blocking_threads(16).build()?;
        let worker =
            Self { runtime: runtime.handle().clone(), draining: watch::Sender::new(false) };
        let thread = std::thread::Builder::new().name("worker".into());
        thread.spawn(move || runtime.block_on(upstream::close_idle_connections()))?;
        Ok(worker)
    }
}

fn bind(address: SocketAddr) -> Result<TcpListener, String> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().map_err(|error| format!("cannot listen on {address}: {error}"))
}

async fn accept(
    listener: TcpListener,
    index: usize,
    gateway: Arc<Gateway>,
    workers: Arc<[Worker]>,
    slots: Arc<Semaphore>,
) {
    for worker in workers.iter().cycle() {
        let accepted =
            listener.accept().await.and_then(|(socket, peer)| Ok((socket.into_std()?, peer)));
        let (socket, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
            Err(error) => {
                warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(250)).await;
                continue;
            }
        };
        let Ok(slot) = slots.clone().acquire_owned().await else { return };
        let (gateway, draining) = (gateway.clone(), worker.draining.subscribe());
        worker.runtime.spawn(async move {
            connection::serve(gateway, index, socket, peer.ip().to_canonical(), draining).await;
            drop(slot);
        });
    }
}

fn cannot_start(error: io::Error) -> String {
    format!("cannot start: {error}")
}
