//! Bewits: Hawk's reusable, read-only links.

use http::Method;
use http::header::AUTHORIZATION;
use jiff::Timestamp;
use percent_encoding::percent_decode_str;

use super::normalized::{Artifacts, Kind};
use super::{Hawk, asserted};
use crate::auth::checks::forbid_body;
use crate::auth::encoding::{decimal, decode_any_base64};
use crate::auth::{Coverage, Reason, Rejection, Request, Verified};

pub(super) fn verify(
    hawk: &Hawk,
    request: &Request,
    now: Timestamp,
) -> Result<Verified, Rejection> {
    let mut bewits = request.parameters("bewit");
    let bewit = bewits.next().unwrap_or_default();
    if bewits.next().is_some() || request.headers.contains_key(AUTHORIZATION) {
        return Err(Reason::Ambiguous.because("a bewit must be the request's only credential"));
    }
    if !matches!(*request.method, Method::GET | Method::HEAD) {
        return Err(Reason::Policy.because("a bewit allows only GET and HEAD"));
    }

    // mohawk pads its bewits, and URL builders then escape the padding.
    let decoded = decode_any_base64(&percent_decode_str(bewit).collect::<Vec<u8>>());
    let decoded = decoded.and_then(|bytes| String::from_utf8(bytes).ok()).unwrap_or_default();
    let malformed = || Reason::Malformed.because("the bewit is not base64 of id\\expiry\\mac\\ext");
    let [id, ts, mac, ext] = decoded.split('\\').collect::<Vec<_>>()[..] else {
        return Err(malformed());
    };
    let expiry = decimal(ts).ok_or_else(malformed)?;

    let target = without_bewit(request);
    let ext = Some(ext).filter(|ext| !ext.is_empty());
    let artifacts =
        Artifacts { ts, method: "GET", target: &target, ext, ..Artifacts::addressed(request) };
    let (subject, _, artifacts) = hawk.authenticate(id, mac, Kind::Bewit, artifacts)?;
    if now.as_second() >= expiry {
        let past = now.as_second() - expiry;
        return Err(Reason::Expired.because(format!("the bewit expired {past} s ago")));
    }
    Ok(Verified {
        subject: Some(subject.clone()),
        asserted: asserted(&artifacts),
        coverage: Coverage { method: true, ..Coverage::default() },
        body: forbid_body(request, "a bewit covers no body")?,
        ..Verified::default()
    })
}

fn without_bewit(request: &Request) -> String {
    let pieces = request.query().unwrap_or_default().split('&');
    match &pieces.filter(|piece| !piece.starts_with("bewit=")).collect::<Vec<_>>()[..] {
        [] => request.path().to_owned(),
        others => format!("{}?{}", request.path(), others.join("&")),
    }
}
