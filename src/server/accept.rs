//! Paces a thread's accept loop. All threads accept from the same sockets, so one that pauses
//! leaves the next connections to the others, or in the system's queue.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::Mutex;
use pingora::listeners::ConnectionFilter;
use tokio::sync::watch;

use crate::http::slots::Slots;
use crate::http::transport::{Draining, Phase, reached};
use crate::pipeline::Gateway;

/// Connections this close together are a burst, which one thread could otherwise take alone.
const BURST: Duration = Duration::from_millis(1);
/// How many more connections than the least busy thread one may have before it pauses in a burst.
/// It looks after each run of as many.
const LEAD: usize = 4;

/// How many connections each thread has, as one of them sees it.
#[derive(Clone)]
pub struct Load {
    connections: Arc<[AtomicUsize]>,
    own: usize,
}

pub struct Throttle {
    gateway: Arc<Gateway>,
    slots: Arc<Slots>,
    load: Load,
    phase: Draining,
    accepted_at: Mutex<Instant>,
    in_bursts: AtomicUsize,
    /// Held while an accepted connection waits here.
    holding: tokio::sync::Mutex<()>,
}

/// How many threads accept connections. Threads accept side by side, so at `max_connections` a
/// later connection can take the slot of an earlier one. A single thread keeps their order, and
/// costs nothing under a limit so low that one thread may hold every connection anyway.
pub fn accepting_threads(threads: usize, max_connections: usize) -> usize {
    if max_connections <= LEAD { 1 } else { threads }
}

impl Load {
    pub fn for_threads(count: usize) -> impl Iterator<Item = Self> {
        let connections: Arc<[_]> = (0..count).map(|_| AtomicUsize::new(0)).collect();
        (0..count).map(move |own| Self { connections: connections.clone(), own })
    }

    pub fn own(&self) -> &AtomicUsize {
        &self.connections[self.own]
    }

    fn is_ahead(&self) -> bool {
        let own = self.own().load(Relaxed);
        self.connections.iter().any(|other| other.load(Relaxed) + LEAD + own / 8 < own)
    }
}

impl Throttle {
    pub fn new(
        gateway: &Arc<Gateway>,
        slots: &Arc<Slots>,
        load: &Load,
        phase: &watch::Receiver<Phase>,
    ) -> Self {
        Self {
            gateway: gateway.clone(),
            slots: slots.clone(),
            load: load.clone(),
            phase: phase.clone(),
            accepted_at: Mutex::new(Instant::now()),
            in_bursts: AtomicUsize::new(0),
            holding: Default::default(),
        }
    }

    /// Ends when no connection waits here. Once the process retires, none waits again.
    pub async fn emptied(&self) {
        drop(self.holding.lock().await);
    }

    async fn pause(&self) {
        let previous = std::mem::replace(&mut *self.accepted_at.lock(), Instant::now());
        if previous.elapsed() < BURST && self.in_bursts.fetch_add(1, Relaxed).is_multiple_of(LEAD) {
            // The connections before this one are counted once their tasks have started.
            tokio::task::yield_now().await;
            if self.load.is_ahead() {
                tokio::time::sleep(BURST).await;
                *self.accepted_at.lock() = Instant::now();
            }
        }
        self.slots.room(|| self.gateway.can_verify()).await;
    }
}

#[async_trait]
impl ConnectionFilter for Throttle {
    /// It refuses no connection.
    async fn should_accept(&self, _: Option<&SocketAddr>) -> bool {
        let mut phase = self.phase.clone();
        if *phase.borrow() == Phase::Serving {
            let _holding = tokio::task::unconstrained(self.holding.lock()).await;
            tokio::select! {
                biased;
                () = self.pause() => {}
                () = reached(&mut phase, Phase::Retiring) => {}
            }
        }
        true
    }
}

impl std::fmt::Debug for Throttle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Throttle")
    }
}
