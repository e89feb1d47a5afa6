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
mod pace;
mod relay;
mod reload;
mod server;
mod service;
mod signed_response;
mod upstream;
mod visit;

use arc_swap::ArcSwap;

pub use self::server::serve;
use crate::config::Config;
use crate::services::Context;

/// What all connections share. Only `config` is replaced by a reload.
struct Gateway {
    config: ArcSwap<Config>,
    context: Context,
    log: access_log::AccessLog,
}
