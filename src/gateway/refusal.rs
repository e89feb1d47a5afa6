//! Why a request was not served.

use std::borrow::Cow;
use std::io;
use std::time::Duration;

use http::StatusCode;

use crate::auth::{Reason, Rejection, Subject};
use crate::config::Unroutable;
use crate::pool::Busy;
use crate::store::ClaimError;

/// The detail goes to the log, and to the caller only on a `debug` route.
#[derive(Debug)]
pub struct Refusal {
    pub cause: Cause,
    pub detail: Cow<'static, str>,
    /// The source that refused the credential, with its scheme.
    pub source: Option<(Subject, &'static str)>,
    pub challenge: Option<Box<http::HeaderValue>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    BadRequest,
    AmbiguousPath,
    HeadersTooLarge,
    BodyTooLarge,
    ClientTimeout,
    ClientGone,
    NoRoute,
    MethodNotAllowed,
    OriginNotAllowed,
    NoCredential,
    Rejected(Reason),
    Replayed,
    NotAllowed,
    RateLimited(Duration),
    TooManyFailures(Duration),
    Overloaded,
    UpstreamUnreachable,
    UpstreamFailed,
    UpstreamTimeout,
}

impl Cause {
    pub fn because(self, detail: impl Into<Cow<'static, str>>) -> Refusal {
        Refusal { cause: self, detail: detail.into(), source: None, challenge: None }
    }

    /// The status, and the name in logs.
    pub fn describe(self) -> (StatusCode, &'static str) {
        match self {
            Self::BadRequest => (StatusCode::BAD_REQUEST, "bad_request"),
            Self::AmbiguousPath => (StatusCode::BAD_REQUEST, "ambiguous_path"),
            Self::HeadersTooLarge => {
                (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "headers_too_large")
            }
            Self::BodyTooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "body_too_large"),
            Self::ClientTimeout => (StatusCode::REQUEST_TIMEOUT, "client_timeout"),
            Self::ClientGone => (StatusCode::BAD_REQUEST, "client_gone"),
            Self::NoRoute => (StatusCode::NOT_FOUND, "no_route"),
            Self::MethodNotAllowed => (StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed"),
            Self::OriginNotAllowed => (StatusCode::FORBIDDEN, "cors"),
            Self::NoCredential => (StatusCode::UNAUTHORIZED, "no_credential"),
            Self::Rejected(reason @ (Reason::Malformed | Reason::Ambiguous)) => {
                (StatusCode::BAD_REQUEST, reason.code())
            }
            Self::Rejected(reason) => (StatusCode::UNAUTHORIZED, reason.code()),
            Self::Replayed => (StatusCode::UNAUTHORIZED, "replayed"),
            Self::NotAllowed => (StatusCode::FORBIDDEN, "not_allowed"),
            Self::RateLimited(_) => (StatusCode::TOO_MANY_REQUESTS, "rate_limited"),
            Self::TooManyFailures(_) => (StatusCode::TOO_MANY_REQUESTS, "too_many_failures"),
            Self::Overloaded => (StatusCode::SERVICE_UNAVAILABLE, "overloaded"),
            Self::UpstreamUnreachable => (StatusCode::BAD_GATEWAY, "upstream_unreachable"),
            Self::UpstreamFailed => (StatusCode::BAD_GATEWAY, "upstream_failed"),
            Self::UpstreamTimeout => (StatusCode::GATEWAY_TIMEOUT, "upstream_timeout"),
        }
    }

    /// Whole seconds, rounded up.
    pub fn retry_after(self) -> Option<u64> {
        match self {
            Self::RateLimited(wait) | Self::TooManyFailures(wait) => {
                Some(wait.as_nanos().div_ceil(1_000_000_000) as u64)
            }
            Self::Overloaded => Some(1),
            _ => None,
        }
    }

    /// Whether it counts against `failure_limit`.
    pub fn is_failed_attempt(self) -> bool {
        matches!(self, Self::Rejected(_) | Self::Replayed)
    }
}

impl Refusal {
    /// From an error in reading from the client, or writing to it.
    pub fn client(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::FileTooLarge => {
                Cause::BodyTooLarge.because("the body is over `max_body`")
            }
            io::ErrorKind::TimedOut => {
                Cause::ClientTimeout.because("the client was slower than `body_timeout` allows")
            }
            io::ErrorKind::InvalidData => Cause::BadRequest.because(error.to_string()),
            _ => Cause::ClientGone.because("the client left"),
        }
    }

    pub fn upstream(error: io::Error) -> Self {
        Cause::UpstreamFailed.because(error.to_string())
    }
}

impl From<Rejection> for Refusal {
    fn from(Rejection { reason, detail, challenge }: Rejection) -> Self {
        Self { challenge, ..Cause::Rejected(reason).because(detail) }
    }
}

impl From<Unroutable> for Refusal {
    fn from(unroutable: Unroutable) -> Self {
        match unroutable {
            Unroutable::NoRoute => {
                Cause::NoRoute.because("no route has this host, path and method")
            }
            Unroutable::Ambiguous(detail) => Cause::AmbiguousPath.because(detail),
        }
    }
}

impl From<ClaimError> for Refusal {
    fn from(error: ClaimError) -> Self {
        match error {
            ClaimError::Replayed => {
                Cause::Replayed.because("this signed request has passed before")
            }
            ClaimError::TooOld => {
                Cause::Replayed.because("the request is older than the nonces still kept")
            }
            ClaimError::Full => Cause::Overloaded.because("the nonce store holds `max_nonces`"),
        }
    }
}

impl From<Busy> for Refusal {
    fn from(Busy: Busy) -> Self {
        Cause::Overloaded.because("the queue for slow work is full")
    }
}
