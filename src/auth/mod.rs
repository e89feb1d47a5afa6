//! The authentication schemes. Verifying does no I/O, and the time is an argument.

mod allow;
mod bearer;
mod checks;
mod client_cert;
mod encoding;
mod exchange;
mod hawk;
mod jwt;
mod permit;
mod request;
mod signed_url;
mod verdict;

#[cfg(test)]
mod testing;

use std::time::Duration;

use http::{HeaderName, HeaderValue};
use jiff::Timestamp;

pub use allow::Allow;
pub use client_cert::{BUILTIN_ORGANIZATION, ClientCertificate, Standing};
pub use encoding::is_media_type;
pub use exchange::crypto as exchange_crypto;
pub use permit::{Identity, Pending, Permit};
pub use request::{BodyLength, Origin, Request};
pub use verdict::{
    BodyCheck, Carrier, Coverage, Nonce, Reason, Rejection, ResponseSigner, Subject, Verdict,
    Verified,
};

use crate::settings::Table;

/// Reads the scheme's own keys from an `[auth.NAME]` table.
pub type Loader = fn(&mut Table) -> Option<Box<dyn Scheme>>;

/// Every scheme, by its name in the configuration and in `X-Auth-Scheme`.
pub const SCHEMES: &[(&str, Loader)] = &[
    ("jwt", jwt::load),
    ("shaarli", jwt::shaarli::load),
    ("bearer", bearer::load),
    ("hawk", hawk::load),
    ("signed-url", signed_url::load),
    ("exchange-crypto", exchange::crypto::load),
    ("exchange-keyczar", exchange::keyczar::load),
    ("client-cert", client_cert::load),
];

/// One configured way to prove who is calling.
pub trait Scheme: Send + Sync {
    /// Finds this scheme's credential in the request, if it has one.
    fn locate(&self, request: &Request) -> Option<Carrier>;

    /// Checks the credential that [`Scheme::locate`] found.
    fn verify(&self, request: &Request, now: Timestamp) -> Result<Verdict, Rejection>;

    /// The scheme's `WWW-Authenticate` line.
    fn challenge(&self) -> Option<HeaderValue> {
        None
    }

    /// How long after [`Nonce::signed_at`] a copy of the request could still verify.
    fn replay_window(&self) -> Duration {
        Duration::ZERO
    }

    /// The header that carries the credential, where the operator chooses it.
    fn credential_header(&self) -> Option<&HeaderName> {
        None
    }

    /// Headers that the scheme sets for the upstream, which no client may supply.
    fn asserted_headers(&self) -> Vec<HeaderName> {
        Vec::new()
    }

    /// Whether the source can name this subject, where its subjects are a fixed set.
    fn may_name(&self, _subject: &str) -> bool {
        true
    }

    /// What the source needs from the rest of the configuration.
    fn needs(&self) -> Needs {
        Needs::default()
    }

    /// The SHA-1 of the certificate whose [`Request::standing`] the source wants to know.
    fn certificate_to_look_up(&self, _request: &Request) -> Option<[u8; 20]> {
        None
    }
}

#[derive(Default)]
pub struct Needs {
    /// TLS listeners must ask clients for a certificate.
    pub certificate: bool,
    pub trusted_proxies: bool,
    pub pki: bool,
}
