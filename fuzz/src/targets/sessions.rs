//! A head, a cookie's content, a session's profile, and the provider's answer.
//!
//! In the head, `$S` is the sealed session, `$F` and `$R` are its first half and the rest, and `$A`
//! is the content alone, sealed as for a sign-in that has begun. In the answer, `$T` is a genuine ID
//! token with the profile as its claims.

use std::io::Write;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hmac::HMAC_SHA256;
use aws_lc_rs::signature::Ed25519KeyPair;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use countersign::internals::Request;
use flate2::{Compression, write::DeflateEncoder};
use serde_json::Value as Json;

use super::signed::{SOURCES, STRANGERS};
use crate::shared::{NOW, SECRET, fill, jws, mac, parts, private_key};

static KEY: LazyLock<Ed25519KeyPair> = LazyLock::new(|| private_key("own"));
/// Gives `$I`, a session's id. Each is new, since the gateway remembers those that have signed out.
static SESSIONS: AtomicU64 = AtomicU64::new(1 << 40);
/// The default of `max_session`, in seconds.
const MAX_SESSION: i64 = 12 * 3600;

pub fn run(input: &[u8]) {
    let [head, content, profile, answer] = parts(input);
    let id = SESSIONS.fetch_add(1, Relaxed).to_string();
    let content = fill(content, |letter, _| (letter == b'I').then(|| id.clone()));
    let mut session = DeflateEncoder::new([&content[..], b"\n"].concat(), Compression::none());
    let session = session.write_all(profile).and_then(|()| session.finish()).expect("memory");
    let mut rest = String::new();
    let head = fill(head, |letter, before| match letter {
        b'A' => seal(before, &content),
        b'S' => seal(before, &session),
        b'F' => seal(before, &session).map(|mut first| {
            rest = first.split_off(first.len() / 2);
            first
        }),
        b'R' => Some(rest.clone()),
        _ => None,
    });
    let sign = |text: &[u8]| KEY.sign(text).as_ref().to_vec();
    let token = || jws(br#"{"alg":"EdDSA"}"#, profile, sign);
    let answer = fill(answer, |letter, _| (letter == b'T').then(token));
    let Some(request) = Request::new(&head, b"") else { return };

    check_stripping(&request);
    let judge = |source| SOURCES.judge(source, &request, &answer, 1, NOW);
    for source in ["people", "staff"] {
        let passed = judge(source);
        assert_eq!(passed, judge(source), "the cache changes the outcome");
        if passed.is_some() {
            assert_eq!(STRANGERS.judge(source, &request, &answer, 1, NOW), None);
            check_terms(&request, &content);
        }
    }
    for line in SOURCES.sign_in("people", &request, &answer, NOW).unwrap_or_default() {
        let line = line.to_str().expect("ASCII");
        let attributes: Vec<_> = line.split("; ").skip(2).take(3).collect();
        assert_eq!(attributes, ["Path=/", "HttpOnly", "SameSite=Lax"], "{line}");
        assert!(line.len() <= 4096, "a browser would drop {line}");
    }
}

/// Seals the content for the cookie whose name ends `before`.
fn seal(before: &[u8], content: &[u8]) -> Option<String> {
    let pair = before.rsplit(|byte| b"; ".contains(byte)).next()?;
    let name = pair.split(|&byte| byte == b'=').next()?;
    let key = mac(HMAC_SHA256, SECRET.as_bytes(), b"countersign cookie 1");
    let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).ok()?);
    let (nonce, mut content) = (Nonce::assume_unique_for_key([0; 12]), content.to_vec());
    key.seal_in_place_append_tag(nonce, Aad::from(name), &mut content).ok()?;
    Some(BASE64.encode([&[0; 12][..], &content].concat()))
}

/// An upstream must get each cookie but the gateway's own.
fn check_stripping(request: &Request) {
    fn pairs(line: &http::HeaderValue) -> impl Iterator<Item = &[u8]> {
        line.as_bytes().split(|&byte| byte == b';').map(<[u8]>::trim_ascii)
    }
    let sent = request.headers().get_all("cookie").iter().flat_map(pairs).filter(|pair| {
        let is_own = pair.starts_with(b"countersign-") || pair.starts_with(b"__Host-countersign-");
        !is_own && !pair.is_empty()
    });
    assert!(sent.eq(request.other_cookies().iter().flat_map(pairs)));
}

/// A session that passes must be for the request's host, and not too old.
fn check_terms(request: &Request, content: &[u8]) {
    let Ok(session @ Json::Object(_)) = serde_json::from_slice(content) else { return };
    let host = request.headers()["host"].to_str().expect("a host").to_ascii_lowercase();
    assert!(host.starts_with(&session["host"].as_str().expect("a host").to_ascii_lowercase()));
    assert!(session["started_at"].as_i64().expect("a time") > NOW.as_second() - MAX_SESSION);
}
