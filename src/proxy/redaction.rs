//! Keeps the credential that `sign_as` has made out of the headers of the response.

use std::borrow::Cow;

use http::header::WWW_AUTHENTICATE;
use http::{HeaderName, HeaderValue};
use memchr::memmem::find;
use percent_encoding::percent_decode;

use crate::http::fields::Section;

/// Shorter text would be found in headers that have nothing to do with it.
const SHORTEST: usize = 8;

pub struct Redaction {
    /// What signing appended to the target, with its leading `?` or `&`.
    query: String,
    /// The tokens and signatures, from headers and from the end of the query.
    proofs: Vec<Vec<u8>>,
}

impl Redaction {
    pub fn new<'a>(headers: impl Iterator<Item = &'a HeaderValue>, query: &str) -> Self {
        let after_first_word = |line: &'a HeaderValue| {
            line.as_bytes().splitn(2, |&byte| byte == b' ').last().map(<[u8]>::to_vec)
        };
        let last_value = query.rsplit_once('=').map(|(_, value)| value.as_bytes().to_vec());
        let proofs = headers.filter_map(after_first_word).chain(last_value);
        Self { query: query.to_owned(), proofs: proofs.filter(|it| it.len() >= SHORTEST).collect() }
    }

    /// Whether signing has added parameters to the target.
    pub fn is_in_url(&self) -> bool {
        !self.query.is_empty()
    }

    /// The value without the added parameters, if it has them. Many redirects repeat the query.
    pub fn without_query(&self, value: &HeaderValue) -> Option<HeaderValue> {
        let (value, parameters) = (value.as_bytes(), self.query.get(1..)?.as_bytes());
        let (before, rest) = value.split_at(find(value, parameters)?);
        let kept = match (before, &rest[parameters.len()..]) {
            (before, [b'&', after @ ..]) | ([before @ .., b'?' | b'&'], after) => [before, after],
            (before, after) => [before, after],
        };
        HeaderValue::from_bytes(&kept.concat()).ok()
    }

    /// Whether the header speaks to the gateway as the upstream's client, or still quotes its
    /// credential after [`Self::without_query`].
    pub fn withholds(&self, name: &HeaderName, headers: &impl Section) -> bool {
        let quotes = |value: &HeaderValue| {
            let shown = self.without_query(value);
            let shown = shown.as_ref().unwrap_or(value).as_bytes();
            // A URL or a cookie holds the `+`, `/` and `=` of base64 escaped.
            let unescaped: Cow<[u8]> = percent_decode(shown).into();
            let has_proof = |text: &[u8]| self.proofs.iter().any(|it| find(text, it).is_some());
            has_proof(shown) || has_proof(&unescaped)
        };
        name == WWW_AUTHENTICATE
            || name == "server-authorization"
            || headers.values(name.clone()).any(quotes)
    }
}
