//! A source's name, a head and a body, for cavage, message signatures, Web Bot Auth and webhooks.
//! The head has marks where a signature or a digest belongs, and genuine ones are filled in.

use std::sync::LazyLock;

use aws_lc_rs::hmac::{HMAC_SHA1_FOR_LEGACY_USE_ONLY as HMAC_SHA1, HMAC_SHA256, HMAC_SHA512};
use aws_lc_rs::signature::Ed25519KeyPair;
use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use countersign::internals::{Loaded, Request};
use sha2::{Digest, Sha256, Sha512};

use crate::shared::{NOW, SECRET, fill, load_with_issuer, mac, parts, private_key, step};

pub static SOURCES: LazyLock<Loaded> = LazyLock::new(|| load_with_issuer("own"));
pub static STRANGERS: LazyLock<Loaded> = LazyLock::new(|| load_with_issuer("other"));
static KEY: LazyLock<Ed25519KeyPair> = LazyLock::new(|| private_key("own"));

pub fn run(input: &[u8]) {
    let [source, head, body] = parts(input);
    let Ok(source) = str::from_utf8(source) else { return };
    let secret = match source {
        "standard" | "gitlab" => BASE64.decode(SECRET).expect("base64"),
        _ => SECRET.into(),
    };
    let sign = |text: &[u8]| {
        fill(head, |letter, _| {
            Some(match letter {
                b'D' => BASE64.encode(Sha256::digest(body)),
                b'd' => hex::encode(Sha256::digest(body)),
                b'L' => BASE64.encode(Sha512::digest(body)),
                b'B' => BASE64.encode(mac(HMAC_SHA256, &secret, text)),
                b'b' => hex::encode(mac(HMAC_SHA256, &secret, text)),
                b'1' => BASE64.encode(mac(HMAC_SHA1, &secret, text)),
                b'5' => BASE64.encode(mac(HMAC_SHA512, &secret, text)),
                b'E' => BASE64.encode(KEY.sign(text)),
                b'e' => hex::encode(KEY.sign(text)),
                _ => return None,
            })
        })
    };
    let Some(draft) = Request::new(&sign(b""), body) else { return };
    let head = sign(&SOURCES.signed_text(source, &draft, body).unwrap_or_default());
    // These sources take a body that nothing covers.
    let is_uncovered = matches!(source, "bots" | "gitlab" | "unsigned");
    // Twilio signs the set of a form's fields, so one repeated field may turn into another.
    let is_form = source == "twilio" && memchr::memmem::find(&head, b"bodySHA256=").is_none();
    check(source, &head, body, !is_uncovered && !is_form);
}

/// The outcome must not depend on how the body is cut. What passes must fail with other keys, and
/// with one bit of a signed body changed.
pub fn check(source: &str, head: &[u8], body: &[u8], covers_body: bool) {
    let judge = |sources: &Loaded, body: &[u8], step| {
        sources.judge(source, &Request::new(head, body)?, b"", step, NOW)
    };
    let passed = judge(&SOURCES, body, usize::MAX);
    assert_eq!(passed, judge(&SOURCES, body, step(body)), "it depends on how the body is cut");
    if passed.is_none() {
        return;
    }
    assert_eq!(judge(&STRANGERS, body, usize::MAX), None, "it passes with other keys");
    let mut changed = body.to_vec();
    changed.resize(body.len().max(1), b'a');
    let place = usize::from(u16::from_be_bytes([Sha256::digest(head)[0], body.len() as u8]));
    changed[place % body.len().max(1)] ^= 1;
    assert!(!covers_body || judge(&SOURCES, &changed, usize::MAX).is_none(), "another body passes");
}
