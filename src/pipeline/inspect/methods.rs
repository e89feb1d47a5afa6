//! The methods that a framework could take a request for.

use http::{HeaderName, HeaderValue, Method};
use percent_encoding::percent_decode_str;

use super::request::Inspected;
use crate::config::steering::Kind;
use crate::http::message::fold;

/// What a value that is not a method could become, once a framework has tidied it.
const COMMON: [Method; 6] =
    [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE, Method::OPTIONS];

impl<'a> Inspected<'a> {
    /// The lines of `X-HTTP-Method-Override` and its relatives, in any spelling.
    pub fn override_headers(
        &self,
    ) -> impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)> + use<'a> {
        self.head.headers.iter().filter(|(name, _)| {
            name.as_str().starts_with('x') && Kind::of(&fold(name)) == Some(Kind::Override)
        })
    }

    pub fn overrides_method(&self) -> bool {
        self.override_headers().next().is_some()
            || self.target.contains('?') && query_overrides(self.target).next().is_some()
    }

    /// The request's own method, and then each other one that a header or the query asks for.
    pub fn possible_methods(&self) -> Vec<Method> {
        let in_headers = self.override_headers().flat_map(|(_, value)| meanings(value.as_bytes()));
        let mut methods = vec![self.head.method.clone()];
        for method in in_headers.chain(query_overrides(self.target)) {
            if !methods.contains(&method) {
                methods.push(method);
            }
        }
        methods
    }
}

/// The methods that `_method` and its relatives ask for in a target's query.
pub fn query_overrides(target: &str) -> impl Iterator<Item = Method> {
    let query = target.split_once('?').map_or("", |(_, query)| query);
    let pairs = query.split(['&', ';']).filter_map(|pair| pair.split_once('='));
    pairs
        .filter(|(name, _)| is_override_parameter(name))
        .flat_map(|(_, value)| meanings(&percent_decode_str(value).collect::<Vec<_>>()))
}

/// PHP reads `.method` and `_method[]` as `_method`, and Rack reads `[_method]` so.
fn is_override_parameter(name: &str) -> bool {
    let has_method =
        || name.as_bytes().windows(6).any(|letters| letters.eq_ignore_ascii_case(b"method"));
    if !name.contains('%') && !has_method() {
        return false;
    }
    let decoded = percent_decode_str(name).decode_utf8_lossy().to_ascii_lowercase();
    let is_mark = |letter: char| !letter.is_ascii_alphanumeric();
    let unmarked = decoded.trim_start_matches(is_mark);
    let word = unmarked.split(['[', ']', '\0']).next().unwrap_or_default().replace(is_mark, "-");
    match &*word {
        "method" | "httpmethod" => unmarked.len() < decoded.len(),
        word => Kind::of(word) == Some(Kind::Override),
    }
}

fn meanings(value: &[u8]) -> Vec<Method> {
    match Method::from_bytes(&value.to_ascii_uppercase()) {
        // In a query, `+` is a space.
        Ok(method) if !value.contains(&b'+') => vec![method],
        _ if value.is_empty() => Vec::new(),
        _ => {
            let tidied = first_word(value).filter(|method| !COMMON.contains(method));
            COMMON.into_iter().chain(tidied).collect()
        }
    }
}

/// What is left once a framework has trimmed the value and put it in upper case. That turns some
/// letters into ASCII, such as the long s.
fn first_word(value: &[u8]) -> Option<Method> {
    let text = String::from_utf8_lossy(value).to_uppercase();
    let mut words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '-');
    let word = words.find(|word| !word.is_empty())?;
    Method::from_bytes(word.as_bytes()).ok()
}
