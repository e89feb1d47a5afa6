//! The results of verifying a credential.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use http::{HeaderName, HeaderValue};
use jiff::Timestamp;
use sha2::{Digest, Sha256};
use smol_str::SmolStr;

use super::callout::{Answer, Callout};
use super::claims::set::Claims;
use super::keys::{KeyInfo, KeyRef};

/// Where a credential travels.
#[derive(Clone, Debug, PartialEq)]
pub enum Carrier {
    Header(HeaderName),
    /// One of the signatures or cookies that a header lists. Each is a credential of its own.
    Labelled(HeaderName, SmolStr),
    /// The query as a whole, which a signature in it covers.
    Query,
    /// One parameter of the query, which vouches for no other.
    Parameter(SmolStr),
    /// The TLS handshake, or a trusted proxy's report of one.
    Connection,
    /// The gateway's own cookie.
    Session,
}

pub enum Verdict {
    Verified(Verified),
    /// The rest of the check is too slow for a network thread.
    Costly(Box<dyn FnOnce() -> Result<Verified, Rejection> + Send>),
    /// The check needs an issuer's answer, and goes on once the pipeline has it.
    Callout(Box<Callout>, Resume),
    /// As `Callout`, for a call that uses up a token, and that only one gateway may make.
    Renewal(Box<Callout>, Resume),
    /// The end of a renewal. The response must carry these cookies, also if the caller is refused.
    Renewed(Vec<HeaderValue>, Result<Verified, Rejection>),
}

/// Gets the answer to a callout, or [`Reason::Unavailable`] if there is none. It runs once for each
/// request, also where several requests shared the call.
pub type Resume = Box<dyn FnOnce(Result<&Answer, Rejection>) -> Result<Verdict, Rejection> + Send>;

/// The headers are genuine. The body check and the nonce must still pass before admission.
#[derive(Default)]
pub struct Verified {
    /// `None` if the credential names nobody; the source's name then stands in.
    pub subject: Option<Subject>,
    /// The key that verified it, if the source has keys. The pipeline checks its expiry.
    pub key: Option<KeyRef>,
    /// Headers to set for the upstream.
    pub asserted: Vec<(HeaderName, HeaderValue)>,
    /// For the rules of routes. It may be `None` unless the request `wants_claims`.
    pub claims: Option<Arc<Claims>>,
    pub coverage: Coverage,
    /// The method is signed and the query is not, so the query must not name another method.
    pub bars_query_override: bool,
    pub body: Option<Box<dyn BodyCheck>>,
    pub nonce: Option<Nonce>,
    /// The Unix second from which the credential no longer counts, if it has an expiry.
    pub expires_at: Option<i64>,
    pub response_signer: Option<Box<dyn ResponseSigner>>,
}

/// The parts of a request that a signature covers, which must reach the upstream as signed.
#[derive(Default, Clone)]
pub struct Coverage {
    pub method: bool,
    pub headers: Cow<'static, [HeaderName]>,
}

pub trait BodyCheck: Send + Sync {
    fn update(&mut self, chunk: &[u8]) -> Result<(), Rejection>;
    /// The key that signed the body that was fed, in a scheme whose headers do not show which.
    /// The pipeline checks its expiry.
    fn signer(&self) -> Option<Arc<KeyInfo>> {
        None
    }
    /// Ends the check, and returns any nonces that depend on the body.
    fn finish(self: Box<Self>) -> Result<Vec<Nonce>, Rejection>;

    fn terms(&self) -> BodyTerms {
        BodyTerms::default()
    }
}

/// How a body's check differs from comparing it with a signed digest.
#[derive(Clone, Copy, Default)]
pub struct BodyTerms {
    /// Nothing has shown yet that the credential is genuine. The check will.
    pub holds_proof: bool,
    /// The check finds accidents only, so no credential vouches for the body.
    pub is_unsigned: bool,
    /// The body is `aws-chunked`, and its content is what must be served.
    pub is_aws_chunked: bool,
}

/// Signs the response to a verified request.
pub trait ResponseSigner: Send + Sync {
    /// Starts to cover the body. Without this call only the head is signed.
    fn cover_body(&mut self, content_type: &[u8]);
    fn update(&mut self, chunk: &[u8]);
    /// The header to add. `complete` is false if not all of the body went through `update`.
    fn finish(self: Box<Self>, complete: bool) -> Option<(HeaderName, HeaderValue)>;
}

/// Identifies a request that may pass only once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Nonce {
    pub id: [u8; 16],
    /// When the request was signed, in Unix seconds.
    pub signed_at: i64,
    /// False if `signed_at` is a local time, or merely when the request came.
    pub dated: bool,
    /// The request may come again if its upstream does not take it.
    pub provisional: bool,
    /// The client sent no nonce, so this one stands for what it signed.
    pub is_implied: bool,
}

/// A caller's name: text that arrives unchanged when sent as a header.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Subject(SmolStr);

/// Why a credential was refused. The detail never holds a secret, a credential or a MAC.
#[derive(Debug, Clone)]
pub struct Rejection {
    pub reason: Reason,
    pub detail: Cow<'static, str>,
    /// Replaces the route's challenges, for a client that can recover from this refusal.
    pub challenge: Option<Box<HeaderValue>>,
}

/// Ordered by how far the check got, so that the greatest explains a refusal best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    /// Not this scheme's format.
    Unreadable,
    UnknownKey,
    /// The scheme's format, but broken; the caller is told so with a 400.
    Malformed,
    /// The request could be read in two ways.
    Ambiguous,
    BadSignature,
    BadCertificate,
    /// The DPoP proof is missing or wrong.
    BadProof,
    /// The issuer could not be asked. The caller gets 503, and no failure is counted.
    Unavailable,
    /// The certificate's authority has no revocation list here that is in date.
    RevocationUnknown,
    /// Where anonymous callers are admitted, this counts as no credential.
    Revoked,
    /// Genuine or not, it lacks something that the source requires.
    Policy,
    NotYetValid,
    Expired,
    /// Genuine and current, but without a scope or claim that the source requires.
    Insufficient,
    /// A page of another site has made the browser send its cookie.
    CrossSite,
    BodyMismatch,
}

impl Reason {
    #[cold]
    pub fn because(self, detail: impl Into<Cow<'static, str>>) -> Rejection {
        Rejection { reason: self, detail: detail.into(), challenge: None }
    }

    /// The name in logs and metrics.
    pub fn code(self) -> &'static str {
        match self {
            Self::Unreadable | Self::Malformed => "malformed_credential",
            Self::UnknownKey => "unknown_key",
            Self::Ambiguous => "ambiguous_credential",
            Self::BadSignature => "bad_signature",
            Self::BadCertificate => "bad_certificate",
            Self::BadProof => "bad_proof",
            Self::Unavailable => "issuer_unavailable",
            Self::RevocationUnknown => "revocation_unknown",
            Self::Revoked => "revoked",
            Self::Policy => "policy",
            Self::NotYetValid => "not_yet_valid",
            Self::Expired => "expired",
            Self::Insufficient => "insufficient_claims",
            Self::CrossSite => "cross_site",
            Self::BodyMismatch => "body_mismatch",
        }
    }
}

impl Carrier {
    pub fn header(&self) -> Option<&HeaderName> {
        match self {
            Self::Header(name) | Self::Labelled(name, _) => Some(name),
            Self::Query | Self::Parameter(_) | Self::Connection | Self::Session => None,
        }
    }

    /// Whether a credential that passed here makes up for a source's refusal of `other`. It does
    /// if they are one credential, or if that source found none of its own in the same header.
    pub fn excuses(&self, other: &Self) -> bool {
        self == other || matches!(other, Self::Header(name) if self.header() == Some(name))
    }
}

impl Verdict {
    /// Runs `check` at once, unless it is costly.
    pub fn of(
        is_costly: bool,
        check: impl FnOnce() -> Result<Verified, Rejection> + Send + 'static,
    ) -> Result<Self, Rejection> {
        if is_costly { Ok(Self::Costly(Box::new(check))) } else { check().map(Self::Verified) }
    }

    /// Does any slow work on this thread, and calls no issuer.
    pub fn finish(self) -> Result<Verified, Rejection> {
        match self {
            Self::Verified(verified) => Ok(verified),
            Self::Costly(check) => check(),
            Self::Renewed(_, outcome) => outcome,
            Self::Callout(..) | Self::Renewal(..) => {
                Err(Reason::Unavailable.because("only its issuer can tell"))
            }
        }
    }
}

impl Verified {
    /// Refuses a credential whose key has expired. `listed` are the keys of its source.
    pub fn check_key(&self, listed: &[Arc<KeyInfo>], now: Timestamp) -> Result<(), Rejection> {
        let lapse = self.key.as_ref().and_then(|key| key.lapse(listed, now));
        lapse.map_or(Ok(()), |why| Err(Reason::Expired.because(why)))
    }
}

impl From<Verified> for Verdict {
    fn from(verified: Verified) -> Self {
        Self::Verified(verified)
    }
}

impl Nonce {
    /// `key` identifies the key itself, not its name: names are not signed, and one key may
    /// serve several sources.
    pub fn new(key: &[u8; 32], unique: &[&[u8]], signed_at: i64) -> Self {
        let digest =
            unique.iter().fold(Sha256::new_with_prefix(key), Sha256::chain_update).finalize();
        Self {
            id: std::array::from_fn(|index| digest[index]),
            signed_at,
            dated: true,
            provisional: false,
            is_implied: false,
        }
    }

    /// The nonce of a request that has none, which an equal request in the same second shares.
    pub fn implied(key: &[u8; 32], signed: &[&[u8]], signed_at: i64) -> Self {
        Self { is_implied: true, ..Self::new(key, signed, signed_at) }
    }
}

impl Subject {
    const MAX_LENGTH: usize = 1024;

    /// Refuses names that a header would change, such as one with a space at its end.
    pub fn new(name: &str) -> Option<Self> {
        let plain = name.trim() == name && !name.contains(char::is_control);
        let sized = (1..=Self::MAX_LENGTH).contains(&name.len());
        (plain && sized).then(|| Self(name.into()))
    }

    /// Reads a name from the configuration, and reports an unusable one at `value`.
    pub fn configured(name: &str, value: &crate::settings::Value) -> Option<Self> {
        Self::new(name).or_else(|| value.fail("use a name of printable characters"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
