//! `[server]`.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use crate::settings::{FromValue, List, Rate, Size, Table, Value};

/// Pingora's own ceiling is just under 1 MiB.
const HEADER_SIZES: std::ops::RangeInclusive<u64> = 1024..=512 * 1024;

pub struct Server {
    pub data_dir: Option<PathBuf>,
    pub threads: usize,
    pub access_log: LogTarget,
    pub trusted_proxies: Vec<IpNet>,
    pub failure_limit: Option<Rate>,
    pub max_connections: usize,
    pub max_header_size: usize,
    pub max_nonces: usize,
    pub max_spool: u64,
    pub header_timeout: Duration,
    pub body_timeout: Duration,
    pub idle_timeout: Duration,
    pub drain_timeout: Duration,
}

#[derive(Clone, PartialEq)]
pub enum LogTarget {
    Off,
    Stdout,
    File(PathBuf),
}

/// A duration above zero.
pub struct Timeout(pub Duration);

impl Default for Server {
    fn default() -> Self {
        Self {
            data_dir: None,
            threads: std::thread::available_parallelism().map_or(1, NonZeroUsize::get),
            access_log: LogTarget::Stdout,
            trusted_proxies: Vec::new(),
            failure_limit: None,
            max_connections: 20_000,
            max_header_size: 32 << 10,
            max_nonces: 2_000_000,
            max_spool: 2 << 30,
            header_timeout: Duration::from_secs(10),
            body_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(75),
            drain_timeout: Duration::from_secs(30),
        }
    }
}

impl Server {
    pub(super) fn read(table: Option<Table>) -> Self {
        let default = Self::default();
        let Some(mut table) = table else { return default };
        let count = |table: &mut Table, key| table.get(key).map(NonZeroUsize::get);
        let threads = table.value("threads").and_then(|value| {
            let threads = value.parse().map(NonZeroUsize::get)?;
            if threads > 1024 { value.fail("use 1024 or fewer") } else { Some(threads) }
        });
        let max_header_size = table.value("max_header_size").and_then(|value| {
            let Size(size) = value.parse()?;
            if HEADER_SIZES.contains(&size) {
                Some(size as usize)
            } else {
                value.fail("use 1KiB to 512KiB")
            }
        });
        Self {
            data_dir: table.get("data_dir"),
            threads: threads.unwrap_or(default.threads),
            access_log: table.get("access_log").unwrap_or(default.access_log),
            trusted_proxies: table.get::<List<_>>("trusted_proxies").unwrap_or_default().0,
            failure_limit: table.get("failure_limit"),
            max_connections: count(&mut table, "max_connections")
                .unwrap_or(default.max_connections),
            max_header_size: max_header_size.unwrap_or(default.max_header_size),
            max_nonces: count(&mut table, "max_nonces").unwrap_or(default.max_nonces),
            max_spool: table.get("max_spool").map_or(default.max_spool, |Size(size)| size),
            header_timeout: timeout(&mut table, "header_timeout", default.header_timeout),
            body_timeout: timeout(&mut table, "body_timeout", default.body_timeout),
            idle_timeout: timeout(&mut table, "idle_timeout", default.idle_timeout),
            drain_timeout: timeout(&mut table, "drain_timeout", default.drain_timeout),
        }
    }

    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&address))
    }

    /// Where large held bodies go.
    pub fn spool_dir(&self) -> PathBuf {
        self.data_dir.clone().unwrap_or_else(std::env::temp_dir)
    }
}

pub(super) fn timeout(table: &mut Table, key: &'static str, default: Duration) -> Duration {
    table.get(key).map_or(default, |Timeout(duration)| duration)
}

impl FromValue for Timeout {
    fn from_value(value: &Value) -> Option<Self> {
        let duration: Duration = value.parse()?;
        if duration.is_zero() { value.fail("use a time above zero") } else { Some(Self(duration)) }
    }
}

impl FromValue for LogTarget {
    fn from_value(value: &Value) -> Option<Self> {
        match value.as_str() {
            Some("off") => Some(Self::Off),
            Some("stdout") => Some(Self::Stdout),
            Some(_) => value.parse().map(Self::File),
            None => value.fail("write \"stdout\", \"off\" or a file's path"),
        }
    }
}

impl FromValue for IpNet {
    fn from_value(value: &Value) -> Option<Self> {
        let text = value.string()?;
        let network = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(Self::from));
        network.or_else(|| value.fail("write an address or a network, such as \"192.0.2.0/24\""))
    }
}
