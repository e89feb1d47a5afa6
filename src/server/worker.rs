//! A network thread: one Pingora service that runs a listening service for each socket.
//!
//! Pingora hands the connections of a service with several threads to random ones, while their
//! sockets stay with the thread that accepted them. With one service for each thread, a request
//! crosses no thread.

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::IntoRawFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join_all;
use parking_lot::Mutex;
use pingora::listeners::{ConnectionFilter, L4BufferSettings, ListenerConfig};
use pingora::server::{Fds, ListenFds, ShutdownWatch};
use pingora::services::{Service, listening};
use tokio::sync::{oneshot, watch};
use tracing::error;

use super::accept::{Load, Throttle, accepting_threads};
use super::app::App;
use super::sockets::{Socket, Sockets};
use crate::config::{Config, Mode};
use crate::http::slots::Slots;
use crate::http::socket::TcpProbe;
use crate::http::transport::{BoxedStream, Phase, reached};
use crate::pipeline::Gateway;
use crate::proxy::idle;

/// Apart from `max_connections`, so that a full gateway can still be watched.
const ADMIN_CONNECTIONS: usize = 64;
/// The pause after a failed accept, which is mostly for lack of descriptors.
const ACCEPT_RETRY: Duration = Duration::from_secs(1);

pub struct Worker {
    /// The gateway comes once it is ready to serve.
    gateway: Option<oneshot::Receiver<Arc<Gateway>>>,
    /// Each with its listener's index, and the slots that its connections take.
    sockets: Vec<(usize, Socket, Arc<Slots>)>,
    load: Load,
    /// Each thread has its own, since every connection polls it.
    phase: watch::Receiver<Phase>,
    /// Dropped when the thread accepts no more.
    accepting: Option<oneshot::Sender<()>>,
}

/// The lifecycle's hold on the network threads.
pub struct Workers {
    starters: Vec<oneshot::Sender<Arc<Gateway>>>,
    phases: Vec<watch::Sender<Phase>>,
    accepting: Vec<oneshot::Receiver<()>>,
    slots: Arc<Slots>,
}

impl Workers {
    pub fn new(config: &Config, sockets: &Sockets) -> io::Result<(Self, Vec<Worker>)> {
        let slots = Slots::new(config.server.max_connections);
        let mut all =
            Self { starters: Vec::new(), phases: Vec::new(), accepting: Vec::new(), slots };
        let mut workers = Vec::new();
        let threads = accepting_threads(config.server.threads, config.server.max_connections);
        for (number, load) in Load::for_threads(threads).enumerate() {
            let mut own = Vec::new();
            for (index, (listener, socket)) in
                config.listeners.iter().zip(sockets.iter()).enumerate()
            {
                let slots = match listener.mode {
                    Mode::Admin if number > 0 => continue,
                    Mode::Admin => Slots::new(ADMIN_CONNECTIONS),
                    _ => all.slots.clone(),
                };
                own.push((index, socket.try_clone()?, slots));
            }
            let ((starter, gateway), (accepting, stopped)) =
                (oneshot::channel(), oneshot::channel());
            let (announcer, phase) = watch::channel(Phase::Serving);
            all.starters.push(starter);
            all.phases.push(announcer);
            all.accepting.push(stopped);
            workers.push(Worker {
                gateway: Some(gateway),
                sockets: own,
                load,
                phase,
                accepting: Some(accepting),
            });
        }
        Ok((all, workers))
    }

    pub fn start(&mut self, gateway: &Arc<Gateway>) {
        self.starters.drain(..).for_each(|starter| drop(starter.send(gateway.clone())));
    }

    /// Ends once no thread accepts connections, and each accepted one has its slot.
    pub async fn enter(&mut self, phase: Phase) {
        self.slots.lift_limit();
        for announcer in &self.phases {
            announcer.send_replace(phase);
        }
        join_all(self.accepting.drain(..)).await;
    }

    /// Ends when no client is connected.
    pub async fn emptied(&self) {
        self.slots.emptied().await;
    }
}

#[async_trait]
impl Service for Worker {
    /// The server's own shutdown comes only after the gateway has drained, so it is not watched.
    async fn start_service(
        &mut self,
        _: Option<ListenFds>,
        _: ShutdownWatch,
        tasks_per_socket: usize,
    ) {
        let Some(Ok(gateway)) = futures_util::future::OptionFuture::from(self.gateway.take()).await
        else {
            return;
        };
        tokio::spawn(idle::close_idle_connections());
        let listening = self.sockets.drain(..).map(|(index, socket, slots)| {
            let throttle = Arc::new(Throttle::new(&gateway, &slots, &self.load, &self.phase));
            let app = App {
                gateway: gateway.clone(),
                listener: index,
                slots,
                load: self.load.clone(),
                phase: self.phase.clone(),
            };
            async move {
                match socket {
                    Socket::Tcp(socket) => listen(app, socket, throttle, tasks_per_socket).await,
                    Socket::Unix(socket) => listen_on_file(app, socket, &throttle).await,
                }
            }
        });
        join_all(listening).await;
        // The tasks of the last connections run first, and take their slots.
        tokio::task::yield_now().await;
        self.accepting = None;
    }

    fn name(&self) -> &str {
        "worker"
    }
}

/// Runs Pingora's listening service on `socket` until the process retires or stops.
async fn listen(app: App, socket: TcpListener, throttle: Arc<Throttle>, tasks: usize) {
    let mut phase = app.phase.clone();
    let name = format!("listener {}", app.listener);
    let mut service = listening::Service::new(name.clone(), app);
    // Pingora's own buffer would cost each idle connection 64 KiB.
    service.add_listener(ListenerConfig::tcp(&name).l4_buffer(L4BufferSettings::unbuffered()));
    service.set_connection_filter(throttle.clone());
    let mut sockets = Fds::new();
    sockets.add(name, socket.into_raw_fd());

    let (stop, stopped) = watch::channel(false);
    let stopping = async {
        reached(&mut phase, Phase::Retiring).await;
        // Pingora would drop a connection that is still in the filter.
        throttle.emptied().await;
        stop.send_replace(true);
    };
    tokio::join!(
        service.start_service(Some(Arc::new(Mutex::new(sockets))), stopped, tasks),
        stopping
    );
}

/// As [`listen`], for a Unix socket. Pingora's service would skip the throttle, since such a client
/// has no address. It counts as one on the loopback address.
async fn listen_on_file(app: App, socket: UnixListener, throttle: &Throttle) {
    let socket = match tokio::net::UnixListener::from_std(socket) {
        Ok(socket) => socket,
        Err(error) => return error!("cannot listen on a Unix socket: {error}"),
    };
    let (mut phase, app) = (app.phase.clone(), Arc::new(app));
    loop {
        let accepted = tokio::select! {
            biased;
            () = reached(&mut phase, Phase::Retiring) => return,
            accepted = socket.accept() => accepted,
        };
        match accepted {
            Ok((stream, _)) => {
                throttle.should_accept(None).await;
                let (app, stream): (_, BoxedStream) = (app.clone(), Box::new(stream));
                tokio::spawn(async move {
                    app.start(stream, Ipv4Addr::LOCALHOST.into(), TcpProbe::default()).await
                });
            }
            Err(error) => {
                error!("cannot accept on a Unix socket: {error}");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}
