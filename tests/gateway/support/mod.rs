//! The binary, a recording upstream, and clients for both.

mod client;
mod credentials;
mod gateway;
mod pki;
mod raw;
mod shared;
mod upstream;

use std::time::{Duration, Instant};

pub use client::{Connection, Reply, Request, VERSIONS, get, post, request};
pub use credentials::{Forwarding, PATHS, SOURCES, TOKEN, hawk_request, jwt, now, signed_query};
pub use gateway::{Folder, Gateway};
pub use pki::{Ca, Leaf};
pub use raw::Raw;
pub use upstream::{Upstream, scripted};

/// Only a test that is about to fail waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        match check().await {
            Some(found) => return found,
            None if started.elapsed() > PATIENCE => panic!("waited in vain for {what}"),
            None => tokio::time::sleep(Duration::from_millis(10)).await,
        }
    }
}

/// `/public` is open, and `/admin` takes a token or Hawk. `options` go on both routes.
pub async fn standard(options: &str) -> (Gateway, Upstream) {
    let upstream = Upstream::start().await;
    (Gateway::start(&standard_config(&upstream.url, options)).await, upstream)
}

pub fn standard_config(upstream: &str, options: &str) -> String {
    format!(
        "{SOURCES}
        [[route]]\npath = '/public'\nauth = ['token', 'hawk', 'anonymous']\nupstream = '{upstream}'\n{options}
        [[route]]\npath = '/admin'\nauth = ['token', 'hawk']\nupstream = '{upstream}'\n{options}\n"
    )
}

/// Bytes in which a shifted or repeated block would show.
pub fn noise(length: usize) -> Vec<u8> {
    let mut state = 1u32;
    let next = || {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (state >> 24) as u8
    };
    std::iter::repeat_with(next).take(length).collect()
}
