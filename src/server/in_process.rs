//! The whole request path over bytes in memory.

use std::io::Cursor;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use tokio::io::{AsyncBufRead, AsyncReadExt, DuplexStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

use super::reload::{Occasion, cannot_start};
use super::{connection, http1, proxy_protocol};
use crate::config::{Config, Mode};
use crate::http::slots::Slots;
use crate::http::transport::{Phase, Transport};
use crate::pipeline::{Gateway, Peer};

/// A gateway that listens nowhere.
pub struct InProcess(Arc<Gateway>, Runtime);

impl InProcess {
    pub(crate) fn start(config: Config) -> Result<Self, String> {
        let runtime = Builder::new_current_thread().enable_all().build().map_err(cannot_start)?;
        Ok(Self(runtime.block_on(Gateway::start(config, Occasion::Reload))?.into(), runtime))
    }

    /// What the listener with this index answers to the HTTP/1 of one connection.
    pub fn converse(&self, listener: usize, sent: &[u8]) -> Vec<u8> {
        let mode = self.0.config.load().listeners[listener].mode;
        let peer = Peer::new(Ipv4Addr::LOCALHOST.into(), false, mode);
        let ((mut ours, theirs), (_phase, draining)) =
            (tokio::io::duplex(4096), watch::channel(Phase::Serving));
        let transport = Transport(Box::new(Cursor::new(sent.to_vec())), Box::new(theirs));
        let mut answer = Vec::new();
        self.1.block_on(async {
            let serving = http1::serve(&self.0, &peer, transport, Default::default(), &draining);
            let _ = tokio::join!(serving, ours.read_to_end(&mut answer));
        });
        answer
    }

    /// Runs a conversation on the gateway's own event loop.
    pub fn block_on<T>(&self, conversation: impl Future<Output = T>) -> T {
        self.1.block_on(conversation)
    }

    /// Serves a connection from loopback as the first listener does, from its first byte.
    pub async fn serve(&self, socket: DuplexStream) {
        let (slot, _) = Slots::new(1).take(|| false).await;
        let (_phase, draining) = watch::channel(Phase::Serving);
        let client = (IpAddr::from(Ipv4Addr::LOCALHOST), Default::default());
        connection::serve(self.0.clone(), 0, socket, client, slot, draining).await;
    }

    /// Reads a PROXY protocol header. It answers the client that it names, and whether that used TLS.
    pub async fn read_proxy_header(
        stream: &mut (impl AsyncBufRead + Unpin),
    ) -> Option<(Option<IpAddr>, bool)> {
        let mut peer = Peer::new(Ipv4Addr::LOCALHOST.into(), false, Mode::Proxy);
        proxy_protocol::read(stream, &mut peer).await.ok()?;
        Some(((!peer.is_unnamed).then_some(peer.address), peer.tls))
    }
}
