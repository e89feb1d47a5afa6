//! Chooses what may be shown of a kept request.
//!
//! A caller can put a token or a password anywhere: in the path, in a key's id, or in its own
//! request id. So the query, the headers and the body are never shown, and other text only if it
//! has a shape that is known to be harmless.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use http::header::{AUTHORIZATION, CONTENT_TYPE, DATE, HOST};
use memchr::memmem;
use percent_encoding::percent_decode;

use crate::auth::{CredentialType, RequestMessage, SCHEMES, decode_any_base64};
use crate::config::{Config, Route};
use crate::observe::refusals::Kept;

const HIDDEN: &str = "…";
/// `check` warns of a secret that is shorter than this.
const SECRET_LENGTH: usize = 16;
const MAX_SEGMENTS: usize = 12;
const MAX_SENTENCE: usize = 1024;

pub struct Redactor<'a> {
    config: &'a Config,
    kept: &'a Kept,
    /// The parts of the request that could hold a secret, as sent and decoded.
    private: OnceCell<Vec<u8>>,
    /// What the base64 in those parts stands for, such as a token's claims.
    unpacked: OnceCell<Vec<u8>>,
    /// The words of the request's user and password.
    password_words: OnceCell<BTreeSet<Vec<u8>>>,
}

impl<'a> Redactor<'a> {
    pub fn new(config: &'a Config, kept: &'a Kept) -> Self {
        Self {
            config,
            kept,
            private: OnceCell::new(),
            unpacked: OnceCell::new(),
            password_words: OnceCell::new(),
        }
    }

    /// Of an id that the caller chose, only the first quarter.
    pub fn id(&self) -> String {
        let (id, message) = (&self.kept.id, self.kept.message.as_ref());
        match message.and_then(|it| it.headers.get("x-request-id")).is_some_and(|own| own == id) {
            true => id.chars().take((id.len() / 4).min(8)).collect::<String>() + HIDDEN,
            false => id.clone(),
        }
    }

    pub fn method(&self) -> Option<&str> {
        let method = self.kept.message.as_ref()?.method.as_str();
        let is_word = method.len() <= 9 && method.bytes().all(|byte| byte.is_ascii_uppercase());
        Some(if is_word { method } else { HIDDEN })
    }

    /// The route's own segments, and the others if they are short plain words or numbers. A
    /// password can be such a word, so a route that takes passwords shows only its own.
    pub fn path(&self) -> Option<String> {
        let message = self.kept.message.as_ref()?;
        let path = message.request().path();
        let route = self.config.router.resolve(&message.origin.host, &message.method, path).ok();
        let pattern = route.map(|route| route.matcher.to_string()).unwrap_or_default();
        let shown = path.split('/').take(MAX_SEGMENTS + 1).enumerate().map(|(index, segment)| {
            let is_own = segment.is_empty() || pattern.split('/').nth(index) == Some(segment);
            let may_show = route.map_or(index == 1, |route| !takes_passwords(route));
            let is_shown = is_own || may_show && is_plain(segment) && !self.is_secret(segment);
            if is_shown && index < MAX_SEGMENTS { segment } else { HIDDEN }
        });
        Some(shown.collect::<Vec<_>>().join("/"))
    }

    /// A sentence of the gateway's, without the words in it that could be the caller's secrets.
    pub fn sentence(&self, text: &str) -> String {
        let text = self.without_known_secrets(text);
        let is_gap = |letter: char| letter.is_whitespace() || "`\"'".contains(letter);
        let (mut shown, mut is_quoted) = (String::new(), false);
        for piece in text.split_inclusive(is_gap) {
            let word = piece.trim_end_matches(is_gap);
            let bare = word.trim_end_matches([',', '.', ';', ':', ')']);
            if shown.len() + piece.len() > MAX_SENTENCE {
                return shown + HIDDEN;
            }
            match self.repeats_request(bare) || is_quoted && self.is_in_password(word) {
                true => shown.extend([HIDDEN, &piece[bare.len()..]]),
                false => shown.push_str(piece),
            }
            is_quoted ^= piece.ends_with(['`', '"']);
        }
        shown
    }

    fn known_secrets(&self) -> impl Iterator<Item = &[u8]> {
        self.config.sources.iter().flat_map(|source| &source.secrets).map(|secret| secret.expose())
    }

    /// Whether the text is a secret of the configuration, or the request's own password.
    fn is_secret(&self, text: &str) -> bool {
        let is_same = |secret: &[u8]| verify_slices_are_equal(secret, text.as_bytes()).is_ok();
        self.known_secrets().any(is_same) || self.is_in_password(text)
    }

    /// Only those in quotes, since a gap in the gateway's own words would give a weak one away.
    fn without_known_secrets(&self, text: &str) -> String {
        let mut shown = text.to_owned();
        let secrets = self.known_secrets().filter_map(|secret| str::from_utf8(secret).ok());
        for secret in secrets.filter(|secret| text.contains(*secret) && !self.is_public(secret)) {
            for quote in ['`', '"'] {
                let quoted = |inner: &str| format!("{quote}{inner}{quote}");
                shown = shown.replace(&quoted(secret), &quoted(HIDDEN));
            }
        }
        shown
    }

    /// Whether the word shares a stretch with the request that is as long as a secret.
    fn repeats_request(&self, word: &str) -> bool {
        let Some(message) = self.kept.message.as_ref().filter(|_| word.len() >= SECRET_LENGTH)
        else {
            return false;
        };
        let private = self.private.get_or_init(|| private_parts(message));
        let unpacked = self.unpacked.get_or_init(|| unpack(private));
        let is_in = |parts: &[u8]| {
            let mut stretches = word.as_bytes().windows(SECRET_LENGTH);
            stretches.any(|stretch| memmem::find(parts, stretch).is_some())
        };
        !self.is_public(word) && (is_in(private) || !is_usual_in_claims(word) && is_in(unpacked))
    }

    /// The user and the password may have been swapped, so both count.
    fn is_in_password(&self, word: &str) -> bool {
        let words = self.password_words.get_or_init(|| {
            let pair = self.kept.message.as_ref().and_then(basic_pair).unwrap_or_default();
            pair.split(|byte| b": ".contains(byte)).map(<[u8]>::to_vec).collect()
        });
        !word.is_empty() && words.contains(word.as_bytes()) && !self.is_public(word)
    }

    /// The name of a caller, a scheme, an algorithm or a digest's header.
    fn is_public(&self, word: &str) -> bool {
        let lower = word.to_ascii_lowercase();
        let is_algorithm =
            ["sha1", "sha256", "sha384", "sha512"].iter().any(|it| lower.ends_with(it));
        let names_caller =
            |it: &crate::auth::Properties| it.subjects.is_some() && it.may_name(word);
        is_algorithm && lower.split(['-', '_']).all(|part| part.len() <= 7)
            || SCHEMES.iter().any(|kind| kind.name == lower || kind.auth_scheme == Some(word))
            || self.config.sources.iter().any(|source| names_caller(&source.properties))
    }
}

fn takes_passwords(route: &Route) -> bool {
    let mut kinds = route.access.sources.iter().map(|source| source.kind.credential_type);
    route.service().is_some() || kinds.any(|kind| kind == CredentialType::Password)
}

/// Such as `orders`, `index.html`, `v2` or `1042`.
fn is_plain(segment: &str) -> bool {
    let digits = segment.strip_prefix('v').unwrap_or(segment);
    let in_word = |byte: u8| byte.is_ascii_lowercase() || b"-_.".contains(&byte);
    digits.len() <= 6 && digits.bytes().all(|byte| byte.is_ascii_digit())
        || segment.len() < SECRET_LENGTH && segment.bytes().all(in_word)
}

/// A time, a name such as `preferred_username`, or a URL with no user or query.
fn is_usual_in_claims(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_digit() || b"-+:.TZ".contains(&byte))
        || word.contains('_') && word.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
        || word.contains("://") && !word.contains(['@', '?', '#'])
}

/// Decodes each run of base64 that is long enough to hold a secret.
fn unpack(parts: &[u8]) -> Vec<u8> {
    let runs = parts.split(|byte| !byte.is_ascii_alphanumeric() && !b"+/-_".contains(byte));
    runs.filter(|run| run.len() > SECRET_LENGTH).filter_map(decode_any_base64).flatten().collect()
}

fn basic_pair(message: &RequestMessage) -> Option<Vec<u8>> {
    let header = message.headers.get(AUTHORIZATION)?.as_bytes();
    decode_any_base64(header.rsplit(|&byte| byte == b' ').next()?)
}

fn private_parts(message: &RequestMessage) -> Vec<u8> {
    let is_harmless =
        |name| [HOST, CONTENT_TYPE, DATE].contains(name) || name == "x-forwarded-host";
    let values = message.headers.iter().filter(|(name, _)| !is_harmless(*name));
    let mut parts: Vec<_> = values.map(|(_, value)| value.as_bytes()).collect();
    parts.extend([message.target.as_bytes(), message.method.as_str().as_bytes()]);
    let mut all = parts.join(&b'\n');
    all.extend(percent_decode(&all).collect::<Vec<_>>());
    all.extend(basic_pair(message).unwrap_or_default());
    let _ = message.read_body(|piece| all.extend_from_slice(piece));
    all
}

#[cfg(test)]
mod tests {
    use http::Method;
    use jiff::Timestamp;

    use super::*;
    use crate::refusal::Cause;
    use crate::settings::Document;

    #[test]
    fn a_sentence_loses_what_it_quotes_of_a_credential() {
        let text = "[[listen]]\naddress = '127.0.0.1:0'\n[auth.api]\nscheme = 'bearer'\n\
                    tokens.the-deploy-pipeline = 'a-token-for-the-tests'\n\
                    [[route]]\npath = '/'\nauth = ['api']\nupstream = 'http://127.0.0.1:1'";
        let config = Document::parse("a.toml".as_ref(), text.into(), Config::read).0.unwrap();
        let url = "http://gateway.example.com/?key=in%2Fthe%2Fquery%2Fstring";
        let mut message = RequestMessage::new(Method::GET, url).unwrap();
        message.set(AUTHORIZATION, "Basic aHVudGVyMjpib2I=").unwrap();
        let input = "keyid=\"a-token-for-the-tests\" the-deploy-pipeline ecdsa-p256-sha256";
        message.set(http::HeaderName::from_static("signature-input"), input).unwrap();
        let kept = Kept {
            id: String::new(),
            time: Timestamp::UNIX_EPOCH,
            peer: [127, 0, 0, 1].into(),
            client: [127, 0, 0, 1].into(),
            route: None,
            source: None,
            subject: None,
            status: 401,
            cause: Cause::NoCredential,
            detail: String::new(),
            shadowed: false,
            message: Some(message),
            unknown_body: None,
        };
        let harmless =
            "`the-deploy-pipeline` used ecdsa-p256-sha256 for http://gateway.example.com";
        for (sentence, shown) in [
            ("no key is named `a-token-for-the-tests`.", "no key is named `…`."),
            ("it sent key=in/the/query/string, twice", "it sent …, twice"),
            ("there is no user \"hunter2\"", "there is no user \"…\""),
            (harmless, harmless),
        ] {
            assert_eq!(Redactor::new(&config, &kept).sentence(sentence), shown);
        }
    }
}
