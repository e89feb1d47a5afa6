//! The request path. This is the only folder that knows Pingora.
//!
//! `server` → `connection` → `http1` or `http2` → `visit`, which runs `inspect`, `admission` and
//! `forward` for one request.

mod access_log;
mod admission;
mod body;
mod client;
mod connection;
mod cors;
mod error_page;
mod fields;
mod forward;
mod header_policy;
mod http1;
mod http2;
mod inspect;
mod refusal;
mod relay;
mod server;
mod spool;
mod upstream;
mod visit;

use std::sync::Arc;

use arc_swap::ArcSwap;

pub use self::server::serve;
use crate::config::Config;
use crate::pool::Pool;
use crate::store::{Nonces, Rates};

/// What all connections share. Only `config` is replaced by a reload.
struct Gateway {
    config: ArcSwap<Config>,
    nonces: Nonces,
    rates: Rates,
    pool: Pool,
    spool: Arc<spool::Budget>,
    log: access_log::AccessLog,
}
