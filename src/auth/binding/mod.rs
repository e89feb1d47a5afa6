//! Tokens that only the holder of a key can use: DPoP (RFC 9449), and certificate-bound tokens
//! (RFC 8705 section 3).

mod confirmation;
mod dpop;

use std::borrow::Cow;
use std::time::Duration;

use http::HeaderName;
use jiff::Timestamp;
use percent_encoding::percent_decode_str;
use sha2::{Digest, Sha256};

pub use self::confirmation::Confirmation;
use self::dpop::{DPOP, Proof};
use super::challenge::TokenChallenge;
use super::encoding::decode_any_base64;
use super::request::Request;
use super::scheme::{Needs, Properties};
use super::token_location::TokenLocation;
use super::verdict::{Coverage, Reason, Rejection, Verdict, Verified};
use crate::crypto::pem;
use crate::settings::{Choice, Table, Timeout, keys};

keys! {
    pub mod keys {
        /// Accepts [tokens that are bound to a key](bound-tokens.md), each with a DPoP proof.
        /// `"required"` refuses unbound tokens.
        dpop: Demand;
        /// A DPoP proof's `iat` may differ from the gateway's clock by this much.
        dpop_max_skew: Timeout = default("1m");
        /// Accepts tokens that are bound to a client certificate. TLS listeners then ask for one,
        /// unless `certificate_header` is set. `"required"` refuses unbound tokens.
        certificate_bound: Demand;
        /// Trusted proxies report the client's certificate in this header.
        certificate_header: HeaderName = described("the TLS handshake");
    }
}

/// Whether a token must be bound. One that is bound is checked in either case.
#[derive(Clone, Copy, PartialEq)]
pub enum Demand {
    Required,
    Optional,
}

impl Choice for Demand {
    const WORDS: &[(&str, Self)] = &[("required", Self::Required), ("optional", Self::Optional)];
}

static PROOF_HEADERS: [HeaderName; 1] = [DPOP];

pub struct Binding {
    demands: Demands,
    max_skew: Duration,
    certificate_header: Option<HeaderName>,
}

#[derive(Clone, Copy)]
struct Demands {
    dpop: Option<Demand>,
    certificate: Option<Demand>,
}

/// What a request offers to show that the token is its sender's.
pub struct Possession {
    demands: Demands,
    proof: Option<Box<Proof>>,
    /// The SHA-256 of the client's certificate.
    certificate: Option<[u8; 32]>,
}

impl Binding {
    /// With `dpop`, this makes `location` read `Authorization: DPoP` too.
    pub fn load(table: &mut Table, location: &mut TokenLocation) -> Self {
        let dpop =
            table.value(&keys::dpop).and_then(|value| match location.reads_authorization() {
                true => value.parse(),
                false => value
                    .fail("a DPoP token comes in Authorization; add header = \"Authorization\""),
            });
        if dpop.is_some() {
            location.add_auth_scheme("DPoP");
        }
        let certificate_header =
            table.value(&keys::certificate_header).and_then(|value| {
                match table.has(&keys::certificate_bound) {
                    true => value.parse(),
                    false => value.fail("has no effect; add certificate_bound = \"required\""),
                }
            });
        Self {
            demands: Demands { dpop, certificate: table.optional(&keys::certificate_bound) },
            max_skew: table.get(&keys::dpop_max_skew).0,
            certificate_header,
        }
    }

    /// Whether the source has `dpop` or `certificate_bound`.
    pub fn is_configured(&self) -> bool {
        self.demands.dpop.or(self.demands.certificate).is_some()
    }

    /// Those of a source that reads tokens with this binding, and requires `scopes`.
    pub fn properties(&self, scopes: Vec<String>) -> Properties {
        let Demands { dpop, certificate } = self.demands;
        let names = || dpop::algorithms().map(|(name, _)| name).collect::<Vec<_>>().join(" ");
        let challenge = TokenChallenge {
            scopes,
            dpop_algorithms: dpop.map(|_| names()),
            requires_dpop: dpop == Some(Demand::Required),
        };
        let is_reported = self.certificate_header.is_some();
        Properties {
            replay_window: dpop.map_or(Duration::ZERO, |_| self.max_skew),
            certificate_header: self.certificate_header.clone(),
            needs: Needs {
                certificate: certificate.is_some() && !is_reported,
                trusted_proxies: is_reported,
                ..Needs::default()
            },
            ..Properties::for_tokens(challenge)
        }
    }

    pub fn possession(
        &self,
        request: &Request,
        token: &[u8],
        now: Timestamp,
    ) -> Result<Possession, Rejection> {
        let has_proof = self.demands.dpop.is_some() && request.authorization("DPoP").is_some();
        let proof = has_proof.then(|| Proof::read(request, token, now, self.max_skew.as_secs()));
        let certificate = match &self.certificate_header {
            Some(name) if request.from_trusted_proxy => {
                request.single(name)?.and_then(reported_certificate)
            }
            _ => request.certificate.map(|certificate| certificate.sha256),
        };
        let proof = proof.transpose()?.map(Box::new);
        Ok(Possession { demands: self.demands, proof, certificate })
    }
}

impl Possession {
    /// Hands `verified` back if the sender holds all that its token is bound to.
    pub fn confirm(self, bound: Confirmation, verified: Verified) -> Result<Verdict, Rejection> {
        let refuse = |detail| Err(Reason::Policy.because(detail));
        if bound.is_unknown {
            return refuse("the token is bound in a way that the gateway cannot check");
        }
        self.check_certificate(bound)?;
        match (bound.key, self.proof) {
            (Some(key), Some(proof)) => Verdict::of(proof.is_costly(), move || {
                let coverage = Coverage { method: true, headers: Cow::Borrowed(&PROOF_HEADERS) };
                let nonce = Some(proof.verify(&key)?);
                Ok(Verified { nonce, coverage, bars_query_override: true, ..verified })
            }),
            (Some(_), None) if self.demands.dpop.is_none() => {
                refuse("the token is bound to a DPoP key, and the source has no `dpop`")
            }
            (Some(_), None) => refuse("the token is bound to a DPoP key, and came with no proof"),
            (None, Some(_)) => refuse("the token came as `DPoP`, and is bound to no key"),
            (None, None) if self.demands.dpop == Some(Demand::Required) => {
                refuse("the source requires `dpop`, and the token is bound to no key")
            }
            (None, None) => Ok(verified.into()),
        }
    }

    fn check_certificate(&self, bound: Confirmation) -> Result<(), Rejection> {
        let detail = match (bound.certificate, self.certificate, self.demands.certificate) {
            (None, _, Some(Demand::Required)) => {
                return Err(Reason::Policy
                    .because("the source requires `certificate_bound`, and the token is not"));
            }
            (None, ..) => return Ok(()),
            (Some(wanted), Some(shown), _) if wanted == shown => return Ok(()),
            (_, Some(_), _) => "the token is bound to another certificate",
            (_, None, Some(_)) => "the token is bound to a certificate, and the client showed none",
            (_, None, None) => {
                "the token is bound to a certificate, and the source has no `certificate_bound`"
            }
        };
        Err(Reason::BadCertificate.because(detail))
    }
}

/// Takes PEM with escapes, as from nginx, or base64 of DER: bare, between colons (RFC 9440), or
/// first in a list.
fn reported_certificate(value: &str) -> Option<[u8; 32]> {
    let text = percent_decode_str(value).decode_utf8().ok()?;
    let der = match pem::certificates(text.as_bytes()) {
        Ok(chain) => chain.first()?.to_vec(),
        Err(_) => decode_any_base64(text.split(',').next()?.trim_matches(':').as_bytes())?,
    };
    Some(Sha256::digest(der).into())
}
