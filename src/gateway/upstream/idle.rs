//! Idle upstream connections. Each thread keeps its own, so taking one needs no lock.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::connect::Connection;
use crate::config::{Endpoint, Protocol};

const PER_ENDPOINT: usize = 256;
const LIFETIME: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(2);

/// Oldest first, each with the time it went idle.
type Queue = VecDeque<(Connection, Instant)>;

thread_local! {
    static IDLE: RefCell<HashMap<([u8; 16], Protocol), Queue>> = RefCell::default();
}

pub fn take(endpoint: &Endpoint, protocol: Protocol, max_idle: Duration) -> Option<Connection> {
    IDLE.with_borrow_mut(|idle| {
        let queue = idle.get_mut(&(endpoint.pool_key, protocol))?;
        while max_idle >= LIFETIME || queue.back()?.1.elapsed() < max_idle {
            let (mut connection, _) = queue.pop_back()?;
            if connection.is_usable() {
                return Some(connection);
            }
        }
        None
    })
}

pub fn put(endpoint: &Endpoint, connection: Connection) {
    IDLE.with_borrow_mut(|idle| {
        let queue = idle.entry((endpoint.pool_key, connection.protocol())).or_default();
        if queue.len() == PER_ENDPOINT {
            queue.pop_front();
        }
        queue.push_back((connection, Instant::now()));
    });
}

/// Runs for as long as its thread.
pub async fn close_idle_connections() {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        IDLE.with_borrow_mut(|idle| {
            idle.retain(|_, queue| {
                queue.retain_mut(|(connection, since)| {
                    since.elapsed() < LIFETIME && connection.is_usable()
                });
                !queue.is_empty()
            });
        });
    }
}
