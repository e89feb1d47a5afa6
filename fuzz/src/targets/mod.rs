//! One module for each target. `targets.txt` lists the source files that each is meant to cover.

mod archives;
mod aws;
mod claims;
mod config;
mod credentials;
mod dates;
mod explain;
mod http;
mod http2;
mod keys;
mod odim;
mod paths;
mod proxy;
mod rpm;
mod sessions;
mod signed;
mod tokens;
mod upstream;

pub type Target = fn(&[u8]);

pub fn named(name: &str) -> Option<Target> {
    Some(match name {
        "archives" => archives::run,
        "aws" => aws::run,
        "claims" => claims::run,
        "config" => config::run,
        "credentials" => credentials::run,
        "dates" => dates::run,
        "explain" => explain::run,
        "http" => http::run,
        "http2" => http2::run,
        "keys" => keys::run,
        "odim" => odim::run,
        "paths" => paths::run,
        "proxy" => proxy::run,
        "rpm" => rpm::run,
        "sessions" => sessions::run,
        "signed" => signed::run,
        "tokens" => tokens::run,
        "upstream" => upstream::run,
        _ => return None,
    })
}
