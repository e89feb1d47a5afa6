//! What holds for every signature, wherever its key comes from.

use http::HeaderName;
use sfv::InnerList;

use super::base::{self, text_parameter};
use super::digest::{self, CONTENT_DIGEST};
use crate::auth::checks::forbid_body;
use crate::auth::keys::KeyRef;
use crate::auth::request::Request;
use crate::auth::scheme::Explanation;
use crate::auth::verdict::{BodyCheck, Coverage, Nonce, Reason, Rejection, Subject, Verified};
use crate::crypto::Hash;

pub const SIGNATURE: HeaderName = HeaderName::from_static("signature");
pub const SIGNATURE_INPUT: HeaderName = HeaderName::from_static("signature-input");

/// A signature that covers what it must, and that has not been verified yet.
pub struct Signed {
    pub text: Vec<u8>,
    pub signature: Vec<u8>,
    coverage: Coverage,
    covers_query: bool,
    body: Option<Box<dyn BodyCheck>>,
}

impl Signed {
    pub fn read(
        request: &Request,
        label: &sfv::Key,
        covered: &InnerList,
        required: &[String],
    ) -> Result<Self, Rejection> {
        let signatures = base::dictionary(request, &SIGNATURE).unwrap_or_default();
        let signature = signatures.get(label).and_then(base::bytes).map(<[u8]>::to_vec);
        let signature = signature.ok_or_else(|| {
            Reason::Unreadable
                .because("Signature has no base64 under the label that Signature-Input uses")
        })?;
        check_coverage(request, covered, required)?;
        let text = base::of(request, covered)?;
        let body = match digest::check(request, covered)? {
            None if required.iter().any(|name| name.as_str() == CONTENT_DIGEST) => {
                forbid_body(request, "the request has a body but no signed Content-Digest")?
            }
            check => check,
        };
        let names = covered.items.iter().map(base::name);
        let headers =
            names.clone().filter_map(|name| name.parse().ok()).chain([SIGNATURE]).collect();
        let coverage = Coverage { method: names.clone().any(|name| name == "@method"), headers };
        let covers_query =
            names.clone().any(|name| matches!(name, "@query" | "@target-uri" | "@request-target"));
        Ok(Self { text, signature, coverage, covers_query, body })
    }

    /// Call it once the key with this `fingerprint` has verified the signature.
    pub fn accept(
        self,
        covered: &InnerList,
        subject: Subject,
        key: KeyRef,
        fingerprint: &[u8; 32],
        created: i64,
    ) -> Verified {
        let Self { text, signature, coverage, covers_query, body } = self;
        // Anyone can change `s` in a valid ECDSA signature, so the nonce uses only `r`.
        let unique = [&text, &signature[..signature.len() / 2]];
        let nonce = Some(match text_parameter(&covered.params, "nonce") {
            Some(nonce) => Nonce::new(fingerprint, &[nonce.as_bytes()], created),
            None => Nonce::implied(fingerprint, &unique, created),
        });
        Verified {
            subject: Some(subject),
            key: Some(key),
            bars_query_override: coverage.method && !covers_query,
            coverage,
            body,
            nonce,
            expires_at: time(covered, "expires").map(|last| last + 1),
            ..Verified::default()
        }
    }
}

pub fn explain(request: &Request, covered: &InnerList, body: &[u8]) -> Explanation {
    let digest = (!body.is_empty()).then(|| {
        format!("a Content-Digest of this body is {}", digest::written(&Hash::Sha256.of(body)))
    });
    Explanation {
        signed: base::of(request, covered).into_iter().collect(),
        notes: digest.into_iter().collect(),
    }
}

pub fn time(covered: &InnerList, name: &str) -> Option<i64> {
    covered.params.get(name)?.as_integer().map(i64::from)
}

fn check_coverage(
    request: &Request,
    covered: &InnerList,
    required: &[String],
) -> Result<(), Rejection> {
    let whole = covered.items.iter().filter(|item| item.params.get("key").is_none());
    let has = |name: &str| whole.clone().any(|item| base::name(item) == name);
    let is_met = |name: &str| match name {
        _ if has(name) => true,
        "@authority" | "@scheme" => has("@target-uri"),
        "@query" if request.query().is_none() => true,
        "@path" | "@query" => has("@target-uri") || has("@request-target"),
        // The digest is required only if there is a body, which is checked later.
        other => other == CONTENT_DIGEST,
    };
    match required.iter().find(|name| !is_met(name)) {
        Some(name) => Err(Reason::Policy.because(format!("the signature does not cover {name}"))),
        None => Ok(()),
    }
}
