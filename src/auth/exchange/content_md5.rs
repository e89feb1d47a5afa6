//! `Content-MD5`, the only way these schemes cover a body.

use md5::{Digest, Md5};

use crate::auth::checks::forbid_body;
use crate::auth::encoding::decode_any_base64;
use crate::auth::{BodyCheck, Reason, Rejection, Request};

/// A digest in hex or in base64.
pub fn parse(value: &str) -> Option<[u8; 16]> {
    let bytes = match value.len() {
        32 => hex::decode(value).ok(),
        // Without its padding, base64 could pass for a media type.
        24 => decode_any_base64(value.as_bytes()),
        _ => None,
    };
    bytes?.try_into().ok()
}

/// DEX senders put base64 of the URL where the digest belongs.
pub fn is_encoded_url(value: &str) -> bool {
    let is_url = |text: Vec<u8>| text.starts_with(b"http://") || text.starts_with(b"https://");
    decode_any_base64(value.as_bytes()).is_some_and(is_url)
}

pub fn check(
    request: &Request,
    value: Option<&str>,
    required: bool,
) -> Result<Option<Box<dyn BodyCheck>>, Rejection> {
    match value.map(parse) {
        Some(Some(claimed)) => Ok(Some(Box::new(Check { actual: Md5::new(), claimed }))),
        Some(None) => {
            Err(Reason::Policy.because("Content-MD5 is not an MD5 digest in hex or base64"))
        }
        None if required => {
            forbid_body(request, "the request has a body but no Content-MD5 digest")
        }
        None => Ok(None),
    }
}

struct Check {
    actual: Md5,
    claimed: [u8; 16],
}

impl BodyCheck for Check {
    fn update(&mut self, chunk: &[u8]) -> Result<(), Rejection> {
        self.actual.update(chunk);
        Ok(())
    }

    fn finish(self: Box<Self>) -> Result<(), Rejection> {
        match self.actual.finalize() == self.claimed {
            true => Ok(()),
            false => Err(Reason::BodyMismatch.because("Content-MD5 is not that of the body")),
        }
    }
}
