//! The process: listeners, worker threads, reload and drain.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tracing::{error, info, warn};

use super::{Gateway, connection, upstream};
use crate::config::Config;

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
    let gateway = Arc::new(Gateway::new(config).await?);
    let mut _background = gateway.start_background_work();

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
                    _background = gateway.start_background_work();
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

pub(super) fn cannot_start(error: io::Error) -> String {
    format!("cannot start: {error}")
}
